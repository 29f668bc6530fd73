"""The compiled form of `LinearMap` for GF(2³¹ − 1). Importing this module loads Numba."""

from typing import Any

import numba
import numpy as np

_PRIME = np.uint64(2**31 - 1)
_BITS = np.uint64(31)
_TILE = 2048


@numba.njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def combine(sources: Any, owners: Any, planes: Any, coefficients: Any, result: Any) -> None:
    """result[i] = Σₜ coefficients[i, t] × sources[owners[i, t]][planes[i, t]]."""
    for start in range(0, result.shape[1], _TILE):
        stop = min(start + _TILE, result.shape[1])
        for i in range(result.shape[0]):
            out = result[i, start:stop]
            out[:] = 0
            for t in range(0, planes.shape[1], 3):
                x = sources[owners[i, t]][planes[i, t], start:stop]
                y = sources[owners[i, t + 1]][planes[i, t + 1], start:stop]
                z = sources[owners[i, t + 2]][planes[i, t + 2], start:stop]
                a = np.uint64(coefficients[i, t])
                b = np.uint64(coefficients[i, t + 1])
                c = np.uint64(coefficients[i, t + 2])
                if a == 0 and t:
                    break  # Only padding is left.
                for k in range(stop - start):
                    total = np.uint64(out[k]) + a * x[k] + b * y[k] + c * z[k]
                    # 2³¹ is 1 in this field, so the high bits fold onto the low ones.
                    total = (total & _PRIME) + (total >> _BITS)
                    total = (total & _PRIME) + (total >> _BITS)
                    out[k] = min(total, total - _PRIME)
