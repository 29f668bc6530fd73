"""Rounding and clamping, and what they cost each of the model's arrays.

The costs travel in the tally, so only their sums over the clients are seen.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.fixed_point import FixedPoint, dither
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.messages import Plan
from flwr_fsl.protocol.store import Entry, Rounding

TOLERATED = 0.1  # the rounding error, as a fraction of the step
_SQUARE_SCALE = 2**20


def weigh(
    batch: Batch,
    increments: NDArray[np.float32],
    weights: NDArray[np.float64],
    stream: tuple[int, int],
    plan: Plan,
    counts: Symbols,
) -> list[Symbols]:
    """A client's weighted increments as (rows, width) per segment. Their costs go into `counts`.

    `increments` has the client's rows one after another, and `stream` is (round, client).
    """
    numbers, parts = FixedPoint(batch.field), []
    for code, rows in batch.parts:
        size = len(rows) * code.width
        own = increments[:size].reshape(len(rows), code.width) * np.float64(plan.server_lr)
        parts.append(numbers.weigh(own, weights[: len(rows)], dither(*stream, rows, code.width)))
        increments, weights = increments[size:], weights[len(rows) :]

    # No error is above one unit, so a step of this size settles the comparison alone. Reporting
    # no more than that keeps the size of an ordinary update out of the tally.
    largest = plan.clients / TOLERATED**2
    kinds = (batch.by_array(plan.arrays, kind) for kind in zip(*parts, strict=True))
    for slots, exact, rounded, clipped in zip(tally.by_array(counts), *kinds, strict=True):
        slots[tally.CLIPPED] = np.count_nonzero(clipped)
        if moved := np.count_nonzero(exact):
            error, step = (float(np.square(x).sum()) / moved for x in (rounded - exact, exact))
            slots[tally.ERROR] = math.ceil(error * _SQUARE_SCALE)
            slots[tally.STEP] = math.ceil(min(step, largest) * _SQUARE_SCALE)
    return [numbers.to_symbols(part.rounded) for part in parts]


def clamp(
    batch: Batch, planes: Sequence[Symbols], arrays: Sequence[int]
) -> tuple[list[NDArray[np.int32]], list[int]]:
    """Stored planes as values within the range, and how many of each array were beyond it."""
    numbers = FixedPoint(batch.field)
    stored = [numbers.to_values(part) for part in planes]
    pairs = [(part, numbers.clamp(part)) for part in stored]
    counts = [0] * max(1, len(arrays))
    if any(before is not after for before, after in pairs):
        changed = batch.by_array(arrays, [(before != after).T for before, after in pairs])
        counts = [int(part.sum()) for part in changed]
    return [after for _, after in pairs], counts


def record(entry: Entry, counts: Symbols) -> None:
    """Put a write's summed costs into its entry."""
    for array, (clipped, clamped, error, step) in enumerate(tally.by_array(counts).tolist()):
        if clipped:
            entry.clipped[array] = clipped
        if clamped:
            entry.clamped[array] = clamped
        if step and error > TOLERATED**2 * step:
            scale = _SQUARE_SCALE * max(1, len(entry.clients))
            entry.coarse[array] = Rounding(math.sqrt(error / scale), math.sqrt(step / scale))
