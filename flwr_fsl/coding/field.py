"""Prime fields, with symbols held in the narrowest unsigned NumPy type."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Symbols: TypeAlias = NDArray[np.unsignedinteger[Any]]

MERSENNE_31 = 2**31 - 1
_TILE_BYTES = 120_000
_FEW = 32


@dataclass(frozen=True)
class Field:
    """GF(prime). Sums work for primes below 2⁶³, products for primes below 2³¹."""

    prime: int

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return np.min_scalar_type(self.prime).newbyteorder("<")

    def zeros(self, count: int) -> Symbols:
        return np.zeros(count, self.dtype)

    def add_to(self, total: Symbols, other: Symbols) -> None:
        """total += other, in place."""
        roomy = 2 * self.prime <= 256**self.dtype.itemsize
        for left, right in _tiles(total, other):
            if roomy:
                left += right
                # The difference wraps to a large number exactly when no reduction is due.
                np.minimum(left, left - self.prime, out=left)
            else:
                self.subtract_from(left, self.prime - right)

    def subtract_from(self, total: Symbols, other: Symbols) -> None:
        """total -= other, in place."""
        for left, right in _tiles(total, other):
            borrowed = (left < right).view(np.uint8)
            left -= right
            left += borrowed * self.dtype.type(self.prime)

    def multiply(self, left: Symbols, right: Symbols | int) -> Symbols:
        product = left.astype(np.uint64) * np.asarray(right, np.uint64)
        return np.asarray(product % self.prime, self.dtype)

    def invert(self, symbols: Symbols) -> Symbols:
        """The inverses of non-zero symbols. That of a product gives those of both factors."""
        if len(symbols) <= _FEW:
            return np.array([pow(x, -1, self.prime) for x in symbols.tolist()], self.dtype)
        half = len(symbols) // 2
        left, right, odd = symbols[:half], symbols[half : 2 * half], symbols[2 * half :]
        both = self.invert(self.multiply(left, right))
        return np.concatenate(
            [self.multiply(both, right), self.multiply(both, left), self.invert(odd)]
        )

    def powers(self, point: int, count: int) -> list[int]:
        """A Vandermonde row: 1, point, point², ..."""
        return [pow(point, exponent, self.prime) for exponent in range(count)]

    def interpolation(self, points: Iterable[int]) -> NDArray[np.object_]:
        """The inverse of the Vandermonde matrix of distinct points, in Python integers.

        Its columns are the Lagrange polynomials. The closed form spares every read the
        import of galois, which takes longer than a small round.
        """
        points = list(points)
        columns = []
        for point in points:
            polynomial = np.array([1], object)
            for other in points:
                if other != point:
                    factor = np.array([-other, 1], object) * pow(point - other, -1, self.prime)
                    polynomial = np.convolve(polynomial, factor) % self.prime
            columns.append(polynomial)
        return np.stack(columns, axis=1)

    def parse(self, data: bytes | memoryview, count: int) -> Symbols:
        """A read-only view of exactly `count` symbols. Raises ValueError for anything else."""
        if len(data) != count * self.dtype.itemsize:
            raise ValueError(f"expected {count * self.dtype.itemsize} bytes, got {len(data)}")
        symbols = np.frombuffer(data, self.dtype)
        if count and symbols.max() >= self.prime:
            raise ValueError(f"a symbol lies outside GF({self.prime})")
        return symbols


def _tiles(left: Symbols, right: Symbols) -> list[tuple[Symbols, Symbols]]:
    """Slices whose temporaries stay in the cache. Large ones cost more than the arithmetic."""
    if left.nbytes <= _TILE_BYTES:
        return [(left, right)] if left.size else []
    step = max(1, _TILE_BYTES * len(left) // max(1, left.nbytes))
    return [(left[i : i + step], right[i : i + step]) for i in range(0, len(left), step)]
