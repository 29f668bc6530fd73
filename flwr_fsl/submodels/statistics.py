"""BatchNorm's running statistics, which need more range and precision than one symbol has.

A variance may be 0.0001 after an embedding, or 100,000 after raw features. So each statistic is
stored as two arrays that add up to it. The first has the usual precision, and holds all of a value
up to half of its range. The second, the *excess*, is coarse and holds the rest. An average of the
parts is the average of the values.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

EXCESS = "#excess"  # ends the second array's name
EXCESS_BITS = 14  # how much coarser it is

_VARIANCES = ("running_var", "moving_variance")
_MEANS = ("running_mean", "moving_mean")


def is_statistic(name: str) -> bool:
    return name.endswith(_VARIANCES + _MEANS)


def split(values: NDArray[Any], bound: float) -> tuple[NDArray[Any], NDArray[Any]]:
    exact = values.astype(np.float64)
    fine = exact.clip(-bound, bound)
    return fine, exact - fine


def merge(name: str, fine: NDArray[Any], excess: NDArray[Any]) -> NDArray[Any]:
    # Rounding may take a variance just below zero, where its square root would be NaN.
    floor = 0 if name.endswith(_VARIANCES) else -np.inf
    return np.asarray(np.maximum(fine + excess, floor), fine.dtype)
