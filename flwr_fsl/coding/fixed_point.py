"""Signed integers in a field, kept small enough that a weight plus a sum cannot wrap."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols

_GOLDEN = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio
_DITHER_BITS = 20


class Weighed(NamedTuple):
    """Increments times their weights, in units. All three arrays are (rows, width)."""

    exact: NDArray[np.float64]  # after clipping, and before rounding
    rounded: NDArray[np.int32]
    clipped: NDArray[np.bool_]  # where the increment was too large


@dataclass(frozen=True)
class FixedPoint:
    """A *value* is a signed number of units, and its symbol is that number modulo the prime.

    A stored weight and a round's sum each stay within ±`limit`. Together they stay within half of
    the prime, so the sign of the new weight can still be read.
    """

    field: Field

    @property
    def limit(self) -> int:
        return self.field.prime // 4

    def to_symbols(self, values: NDArray[np.int32]) -> Symbols:
        is_negative = values < 0
        # A product with 0 or 1 is much faster than adding the prime under a mask.
        lifted = values + is_negative * np.int32(self.field.prime)
        return np.asarray(lifted, self.field.dtype)

    def to_values(self, symbols: Symbols) -> NDArray[np.int32]:
        """Stored symbols as signed values, which the last sum may have taken past the limit."""
        values = symbols.astype(np.int32)
        is_negative = values > self.field.prime // 2
        values -= is_negative * np.int32(self.field.prime)
        return values

    def clamp(self, values: NDArray[np.int32]) -> NDArray[np.int32]:
        """Bring values within the limit. If all of them are, it returns the very same array."""
        if not values.size:
            return values
        largest = max(values.max(), -values.min())
        if largest > self.limit:
            return values.clip(-self.limit, self.limit)
        return values

    def weigh(
        self,
        increments: NDArray[np.floating[Any]],
        weights: NDArray[np.float64],
        dither: NDArray[np.float64],
    ) -> Weighed:
        """Multiply increments (rows, width) by their rows' weights (rows,), clip them and round.

        With a uniform `dither` (rows, width), a product is rounded up with the chance of its
        fraction. Each result is at most its weight times the limit. A row's weights add up to at
        most 1 over the clients, so their sum stays within the limit too.
        """
        exact = increments * weights[:, None]
        bound = np.floor(weights * self.limit)[:, None]
        clipped = np.abs(exact) > bound
        if clipped.any():
            exact = np.clip(exact, -bound, bound)
        rounded = np.floor(exact + dither).astype(np.int32)
        return Weighed(exact, rounded, clipped)


def dither(round: int, client: int, rows: NDArray[np.uint32], width: int) -> NDArray[np.float64]:
    """Uniform thresholds between 0 and 1 for unbiased rounding: (rows, width).

    They are a multiply-add hash of the round, the row and the column, and so the same in every
    attempt, runtime and resume. Clients are spaced along it by the golden ratio, which makes the
    errors of like increments cancel. They need not be secret: rounding comes before masking.
    """
    digest = hashlib.sha256(b"%d" % round).digest()
    row_factor, column_factor, start = np.frombuffer(digest, "<u8")[:3]
    client_offset = np.uint64((int(start) + client * _GOLDEN) % 2**64)

    by_row = rows.astype(np.uint64) * row_factor
    by_column = np.arange(width, dtype=np.uint64) * column_factor + client_offset
    hashed = by_row[:, None] + by_column
    top_bits = (hashed >> np.uint64(64 - _DITHER_BITS)).astype(np.int32)
    # Half a step keeps every threshold away from 0 and 1, so that a whole number stays whole
    # despite floating-point error.
    return np.asarray((top_bits + 0.5) * 2.0**-_DITHER_BITS)
