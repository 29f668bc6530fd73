"""The choice of a round's clients, which depends on the seed and never on node ids."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# Training and evaluation draw from different streams of the same seed.
_TRAINING_STREAM = 0
_EVALUATION_STREAM = 1


def sample(
    population: Sequence[T],
    count: int,
    seed: int,
    round: int,
    retry: int = 0,
    evaluate: bool = False,
) -> list[T]:
    """`count` members of `population`, in its order. The same arguments give the same choice."""
    if count >= len(population):
        return list(population)
    stream = _EVALUATION_STREAM if evaluate else _TRAINING_STREAM
    generator = np.random.default_rng([seed, round, retry, stream])
    chosen = generator.choice(len(population), count, replace=False)
    return [population[index] for index in sorted(chosen)]
