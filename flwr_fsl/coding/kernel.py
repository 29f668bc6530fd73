"""The decorator `compiled`, and the kernel of `LinearMap`. Importing this module loads Numba."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_PRIME = np.uint64(2**31 - 1)
_BITS = np.uint64(31)
_TILE = 2048  # rows at once
_DIGEST_BYTES = 32


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Numba's cache files, with a digest: damaged machine code would crash, or compute wrongly."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        if not entry:
            return None
        # The index is written first, so after a failed save it may name another entry's code.
        if entry[:2] != (self._source_stamp, key):
            return None
        _, _, data = entry
        return data

    def _dump(self, value: Any) -> bytes:
        data: bytes = super()._dump(value)
        return data + hashlib.sha256(data).digest()

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        data = stored[:-_DIGEST_BYTES]
        digest = stored[-_DIGEST_BYTES:]
        if hashlib.sha256(data).digest() != digest:
            return None
        return super()._load_data(name)

    def _load_index(self) -> Any:
        # Saving reads the index too, so a damaged one must count as empty to be replaced.
        with suppress(Exception):
            return super()._load_index()
        return {}


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A cache that takes any failure for a miss. Numba calls it under its compiler lock."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def compiled(function: Kernel) -> Kernel:
    """`numba.njit(cache=True, nogil=True)`, but trouble with the cache only costs a compilation."""
    kernel = numba.njit(nogil=True)(function)
    with suppress(Exception):  # There may be no writable place for a cache.
        kernel._cache = _OptionalCache(function)
    return cast(Kernel, kernel)


@compiled
def combine(sources: Any, owners: Any, planes: Any, coefficients: Any, result: Any) -> None:
    """Set result[i] = Σₜ coefficients[i, t] × sources[owners[i, t]][planes[i, t]], in GF(2³¹ − 1).

    Each source is (planes, rows), and `result` is (outputs, rows). The other three arrays are
    (outputs, terms). Their terms are padded with zeros to a multiple of three, because three
    products and a carry are the most that 64 bits hold.
    """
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
                if a == 0 and t > 0:
                    break  # Only padding is left.
                for k in range(stop - start):
                    total = np.uint64(out[k]) + a * x[k] + b * y[k] + c * z[k]
                    # 2³¹ is 1 in this field, so the high bits fold onto the low ones.
                    total = (total & _PRIME) + (total >> _BITS)
                    total = (total & _PRIME) + (total >> _BITS)
                    # Subtracting the prime wraps to a large number if no reduction is due.
                    out[k] = min(total, total - _PRIME)
