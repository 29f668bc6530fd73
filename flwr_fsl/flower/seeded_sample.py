"""The choice of a round's clients, which depends on the seed and never on node ids."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def sample(
    population: Sequence[T],
    count: int,
    seed: int,
    round: int,
    retry: int = 0,
    evaluate: bool = False,
) -> list[T]:
    if count >= len(population):
        return list(population)
    chosen = np.random.default_rng([seed, round, retry, evaluate]).choice(
        len(population), count, replace=False
    )
    return [population[index] for index in sorted(chosen)]
