"""BatchNorm's running statistics, which need more range and precision than one symbol has.

A variance may be 0.0001 after an embedding, or 100,000 after raw features. So each statistic is
stored as two arrays that add up to it. The first has the usual precision, and holds all of a value
up to half of its range. The second, the *excess*, is coarse and holds the rest. An average of the
parts is the average of the values.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

EXCESS = "#excess"  # The excess has the statistic's name, with this at the end.
EXCESS_BITS = 14  # The excess has so many fraction bits fewer than the first part.

_VARIANCES = ("running_var", "moving_variance")
_MEANS = ("running_mean", "moving_mean")


def is_statistic(name: str) -> bool:
    return name.endswith(_VARIANCES + _MEANS)


def split(values: NDArray[Any], bound: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """The part of each value that is within ±`bound`, and the excess."""
    exact = values.astype(np.float64)
    fine = exact.clip(-bound, bound)
    return fine, exact - fine


def merge(name: str, fine: NDArray[Any], excess: NDArray[Any]) -> NDArray[Any]:
    """The inverse of `split`, for the statistic of this name."""
    # Rounding may take a variance just below zero, where its square root would be NaN.
    floor = 0 if name.endswith(_VARIANCES) else -np.inf
    return np.asarray(np.maximum(fine + excess, floor), fine.dtype)
