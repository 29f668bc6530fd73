"""Rounding and clamping, and what they cost each of the model's arrays.

The costs travel in the tally, so only their sums over the clients are seen.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.fixed_point import FixedPoint, Weighed, dither
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.growth import rounding_numbers
from flwr_fsl.protocol.messages import Plan
from flwr_fsl.protocol.store import Entry, Rounding
from flwr_fsl.stages import stage

# A rounding error of more than this fraction of the step is reported.
TOLERATED = 0.1
# The tally counts mean squares in whole multiples of one over this.
_SQUARE_SCALE = 2**20


@stage
def weigh(
    batch: Batch,
    increments: NDArray[np.float32],
    weights: NDArray[np.float64],
    stream: tuple[int, int],
    plan: Plan,
    counts: Symbols,
) -> list[Symbols]:
    """A client's weighted increments as (rows, width) per segment. Their costs go into `counts`.

    `increments` is flat, with the client's rows one after another, and `weights` has one for each
    row. `stream` is (round, client), which decides what is rounded up. `counts` is a write's tally.
    """
    numbers = FixedPoint(batch.field)
    parts = []
    for (code, _), rows in zip(batch.parts, rounding_numbers(batch), strict=True):
        size = len(rows) * code.width
        steps = increments[:size].reshape(len(rows), code.width) * np.float64(plan.server_lr)
        thresholds = dither(*stream, rows, code.width)
        parts.append(numbers.weigh(steps, weights[: len(rows)], thresholds))
        increments = increments[size:]
        weights = weights[len(rows) :]
    _count_costs(batch, parts, plan, counts)
    return [numbers.to_symbols(part.rounded) for part in parts]


def _count_costs(batch: Batch, parts: Sequence[Weighed], plan: Plan, counts: Symbols) -> None:
    """Put into a tally, for each array, what was clipped and how much rounding has changed."""
    # No error is above one unit, so a squared step of this size settles the comparison alone.
    # Reporting no more than that keeps the size of an ordinary update out of the tally.
    largest_step = plan.clients / TOLERATED**2
    arrays = zip(
        tally.by_array(counts),
        batch.by_array(plan.arrays, [part.exact for part in parts]),
        batch.by_array(plan.arrays, [part.rounded for part in parts]),
        batch.by_array(plan.arrays, [part.clipped for part in parts]),
        strict=True,
    )
    for slots, exact, rounded, clipped in arrays:
        slots[tally.CLIPPED] = np.count_nonzero(clipped)
        moved = np.count_nonzero(exact)
        if moved:
            error = float(np.square(rounded - exact).sum()) / moved
            step = float(np.square(exact).sum()) / moved
            slots[tally.ERROR] = math.ceil(error * _SQUARE_SCALE)
            slots[tally.STEP] = math.ceil(min(step, largest_step) * _SQUARE_SCALE)


def clamp(
    batch: Batch, planes: Sequence[Symbols], arrays: Sequence[int]
) -> tuple[list[NDArray[np.int32]], list[int]]:
    """Stored planes as values within the range, and how many of each array were beyond it.

    Planes and values are (width, rows) per segment, and `arrays` has the arrays' sizes.
    """
    numbers = FixedPoint(batch.field)
    stored = [numbers.to_values(part) for part in planes]
    clamped = [numbers.clamp(part) for part in stored]
    pairs = list(zip(stored, clamped, strict=True))
    # `FixedPoint.clamp` returns the very same array if it has changed nothing.
    if all(before is after for before, after in pairs):
        return clamped, [0] * max(1, len(arrays))
    changed = batch.by_array(arrays, [(before != after).T for before, after in pairs])
    return clamped, [int(part.sum()) for part in changed]


def record(entry: Entry, counts: Symbols) -> None:
    """Put the costs in a write's summed tally into its entry of the journal."""
    scale = _SQUARE_SCALE * max(1, len(entry.clients))
    for array, (clipped, clamped, error, step) in enumerate(tally.by_array(counts).tolist()):
        if clipped:
            entry.clipped[array] = clipped
        if clamped:
            entry.clamped[array] = clamped
        if step and error > TOLERATED**2 * step:
            entry.coarse[array] = Rounding(math.sqrt(error / scale), math.sqrt(step / scale))
