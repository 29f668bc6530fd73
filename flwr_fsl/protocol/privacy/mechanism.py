"""The two halves of a private sum: a client bounds its answer, and each dealer adds noise."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.fixed_point import FixedPoint, dither
from flwr_fsl.coding.gaussian import discrete_gaussian
from flwr_fsl.coding.randomness import Keystream
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.messages import Phase, Plan, Setup
from flwr_fsl.protocol.vectors import VectorFormat, batch_of

_JUST_BELOW_ONE = 1 - 1e-9  # by more than the error of the floating-point norm


def clip(
    batch: Batch, increments: Sequence[NDArray[Any]], plan: Plan, stream: tuple[int, int]
) -> list[Symbols]:
    """Weighted increments, as (rows, width), within the plan's norms after rounding too."""
    assert plan.noise
    norms, weight = plan.noise.norms, plan.server_lr / max(1, plan.weights.examples)

    def norm(values: Sequence[NDArray[np.float64]]) -> float:
        arrays = zip(batch.by_array(plan.arrays, values), norms, strict=True)
        return math.sqrt(sum(float(np.square(array / unit).sum()) for array, unit in arrays))

    exact = [part.astype(np.float64) * weight for part in increments]
    dithers = [dither(*stream, rows, code.width) for code, rows in batch.parts]
    scale, caution = 1 / max(1, norm(exact)), 1e-6
    while True:
        rounded = [np.floor(part * scale + d) for part, d in zip(exact, dithers, strict=True)]
        if (found := norm(rounded)) <= _JUST_BELOW_ONE:
            return [FixedPoint(batch.field).to_symbols(part.astype(np.int32)) for part in rounded]
        scale, caution = scale / (found + caution), 4 * caution


def draw(setup: Setup, phase: Phase, plan: Plan, vectors: VectorFormat, seed: bytes) -> Symbols:
    """One dealer's noise, for every value that a sum routes."""
    assert plan.noise
    source, field, sigmas = Keystream(seed), vectors.field, plan.noise.sigmas
    if phase is not Phase.WRITE:
        noise = discrete_gaussian(source, sigmas[0], vectors.length)
        return np.asarray(noise % field.prime, field.dtype)
    batch, noise = batch_of(setup, plan), np.empty(vectors.length, np.int64)
    places = [planes.T for planes in batch.planes(np.arange(batch.size, dtype=np.uint32))]
    arrays = list(zip(batch.by_array(plan.arrays, places), sigmas, strict=True))
    for sigma in sorted(set(sigmas)):
        alike = np.concatenate([array for array, own in arrays if own == sigma])
        noise[alike] = discrete_gaussian(source, sigma, len(alike))
    return np.asarray(noise % field.prime, field.dtype)
