"""Prime fields, with symbols held in the narrowest unsigned NumPy type."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Symbols: TypeAlias = NDArray[np.unsignedinteger[Any]]

MERSENNE_31 = 2**31 - 1
_TILE_BYTES = 120_000
# Up to this many symbols are inverted one by one, which is faster than with arrays.
_FEW = 32


@dataclass(frozen=True)
class Field:
    """GF(prime). Sums work for primes below 2⁶³, products for primes below 2³¹."""

    prime: int

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of a symbol. It is little-endian, since symbols are sent as their bytes."""
        return _dtype_of(self.prime)

    def zeros(self, count: int) -> Symbols:
        return np.zeros(count, self.dtype)

    def add_to(self, total: Symbols, other: Symbols) -> None:
        """Add `other` to `total`, in place. The two have the same shape."""
        sum_fits_dtype = 2 * self.prime <= 256**self.dtype.itemsize
        for left, right in _tiles(total, other):
            if sum_fits_dtype:
                left += right
                # Subtracting the prime wraps to a large number exactly when no reduction is due.
                np.minimum(left, left - self.prime, out=left)
            else:
                self.subtract_from(left, self.prime - right)

    def subtract_from(self, total: Symbols, other: Symbols) -> None:
        """Subtract `other` from `total`, in place. The two have the same shape."""
        for left, right in _tiles(total, other):
            borrows = (left < right).view(np.uint8)
            left -= right
            # A product with 0 or 1 is much faster than adding the prime under a mask.
            left += borrows * self.dtype.type(self.prime)

    def multiply(self, left: Symbols, right: Symbols | int) -> Symbols:
        """The products, element by element, in a new array."""
        product = left.astype(np.uint64) * np.asarray(right, np.uint64)
        return np.asarray(product % self.prime, self.dtype)

    def invert(self, symbols: Symbols) -> Symbols:
        """The inverses of non-zero symbols: (count,).

        One inverse serves a pair, since 1/a = b/(ab) and 1/b = a/(ab). So the array is halved
        until only a few symbols are left to invert.
        """
        if len(symbols) <= _FEW:
            return np.array([pow(x, -1, self.prime) for x in symbols.tolist()], self.dtype)
        half = len(symbols) // 2
        left = symbols[:half]
        right = symbols[half : 2 * half]
        unpaired = symbols[2 * half :]

        inverse_products = self.invert(self.multiply(left, right))
        inverse_left = self.multiply(inverse_products, right)
        inverse_right = self.multiply(inverse_products, left)
        return np.concatenate([inverse_left, inverse_right, self.invert(unpaired)])

    def powers(self, point: int, count: int) -> list[int]:
        """A Vandermonde row of `count` entries: 1, point, point², ..."""
        return [pow(point, exponent, self.prime) for exponent in range(count)]

    def interpolation(self, points: Iterable[int]) -> NDArray[np.object_]:
        """The inverse of the Vandermonde matrix of n distinct points: (n, n) Python integers.

        It turns a polynomial's values at the points into its coefficients, and its columns are
        the Lagrange polynomials. This closed form spares every read the import of galois, which
        takes longer than a small round.
        """
        points = list(points)
        columns = [self._lagrange(point, points) for point in points]
        return np.stack(columns, axis=1)

    def parse(self, data: bytes | memoryview, count: int) -> Symbols:
        """A read-only view of exactly `count` symbols. Raises ValueError for anything else."""
        if len(data) != count * self.dtype.itemsize:
            raise ValueError(f"expected {count * self.dtype.itemsize} bytes, got {len(data)}")
        symbols = np.frombuffer(data, self.dtype)
        if count and symbols.max() >= self.prime:
            raise ValueError(f"a symbol lies outside GF({self.prime})")
        return symbols

    def _lagrange(self, point: int, points: list[int]) -> NDArray[np.object_]:
        """The coefficients, lowest first, of Π (x − other) / (point − other) over other points."""
        polynomial = np.array([1], object)
        for other in points:
            if other != point:
                factor = np.array([-other, 1], object) * pow(point - other, -1, self.prime)
                polynomial = np.convolve(polynomial, factor) % self.prime
        return polynomial


@lru_cache(maxsize=16)
def _dtype_of(prime: int) -> np.dtype[Any]:
    return np.min_scalar_type(prime).newbyteorder("<")


def _tiles(left: Symbols, right: Symbols) -> list[tuple[Symbols, Symbols]]:
    """Cut two arrays along their first axis, into pairs of views that fit in the cache.

    The temporaries of larger arrays cost more than the arithmetic on them.
    """
    if not left.size:
        return []
    if left.nbytes <= _TILE_BYTES:
        return [(left, right)]
    step = max(1, _TILE_BYTES * len(left) // left.nbytes)
    return [(left[i : i + step], right[i : i + step]) for i in range(0, len(left), step)]
