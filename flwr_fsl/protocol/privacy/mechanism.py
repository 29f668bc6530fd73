"""The two halves of a sum with privacy: a client bounds its answer, and each dealer adds noise."""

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
from flwr_fsl.protocol.growth import rounding_numbers
from flwr_fsl.protocol.messages import Phase, Plan, Setup
from flwr_fsl.protocol.vectors import VectorFormat, batch_of

# This is below 1 by more than the error of a floating-point norm.
_JUST_BELOW_ONE = 1 - 1e-9
# An answer that is too long after rounding is scaled down by its norm plus a margin. The margin
# grows with each try, so that the tries soon end.
_FIRST_MARGIN = 1e-6
_MARGIN_GROWTH = 4


def clip(
    batch: Batch, increments: Sequence[NDArray[Any]], plan: Plan, stream: tuple[int, int]
) -> list[Symbols]:
    """A client's weighted and rounded increments, which are within the plan's norms.

    `increments` and the result have one (rows, width) array for each segment. `stream` is the
    round and the client's number, which fix the rounding. The bound must hold for what is sent, so
    it is checked after rounding.
    """
    weight = plan.server_lr / max(1, plan.weights.examples)
    exact = [part.astype(np.float64) * weight for part in increments]
    round, client = stream
    numbered = zip(batch.parts, rounding_numbers(batch), strict=True)
    dithers = [dither(round, client, rows, part.code.width) for part, rows in numbered]

    scale = 1 / max(1, _norm(batch, exact, plan))
    margin = _FIRST_MARGIN
    while True:
        pairs = zip(exact, dithers, strict=True)
        rounded = [np.floor(part * scale + own_dither) for part, own_dither in pairs]
        norm = _norm(batch, rounded, plan)
        if norm <= _JUST_BELOW_ONE:
            numbers = FixedPoint(batch.field)
            return [numbers.to_symbols(part.astype(np.int32)) for part in rounded]
        scale /= norm + margin
        margin *= _MARGIN_GROWTH


def draw(setup: Setup, phase: Phase, plan: Plan, vectors: VectorFormat, seed: bytes) -> Symbols:
    """One dealer's noise, as a flat vector with a symbol for every value that the sum routes."""
    assert plan.noise
    source = Keystream(seed)
    if phase is Phase.WRITE:
        noise = _noise_by_array(batch_of(setup, plan), plan, vectors.length, source)
    else:
        noise = discrete_gaussian(source, plan.noise.sigmas[0], vectors.length)
    return np.asarray(noise % vectors.field.prime, vectors.field.dtype)


def _norm(batch: Batch, values: Sequence[NDArray[np.float64]], plan: Plan) -> float:
    """The Euclidean norm over all arrays, each measured in its own bound. The clip is thus 1."""
    assert plan.noise
    arrays = zip(batch.by_array(plan.arrays, values), plan.noise.norms, strict=True)
    return math.sqrt(sum(float(np.square(array / bound).sum()) for array, bound in arrays))


def _noise_by_array(batch: Batch, plan: Plan, length: int, source: Keystream) -> NDArray[np.int64]:
    """A write's noise, in which each of the model's arrays has the scale of its own precision."""
    assert plan.noise
    sigmas = plan.noise.sigmas
    # Regrouping the vector's positions by array shows where each array's values stand in it.
    positions = np.arange(batch.size, dtype=np.uint32)
    by_segment = [planes.T for planes in batch.planes(positions)]
    arrays = list(zip(batch.by_array(plan.arrays, by_segment), sigmas, strict=True))

    noise = np.empty(length, np.int64)
    # Arrays of the same scale share one call of the sampler.
    for sigma in sorted(set(sigmas)):
        alike = np.concatenate([places for places, own_sigma in arrays if own_sigma == sigma])
        noise[alike] = discrete_gaussian(source, sigma, len(alike))
    return noise
