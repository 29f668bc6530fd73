"""Signed integers in a field, kept small enough that a weight plus a sum cannot wrap."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols

_GOLDEN = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio


class Weighed(NamedTuple):
    exact: NDArray[np.float64]  # after clipping
    rounded: NDArray[np.int32]
    clipped: NDArray[np.bool_]


@dataclass(frozen=True)
class FixedPoint:
    """Values count units of the last place. Half of the range is for weights, half for sums."""

    field: Field

    @property
    def limit(self) -> int:
        return self.field.prime // 4

    def to_symbols(self, values: NDArray[np.int32]) -> Symbols:
        lifted = values + (values < 0) * np.int32(self.field.prime)
        return np.asarray(lifted, self.field.dtype)

    def to_values(self, symbols: Symbols) -> NDArray[np.int32]:
        """Stored symbols as signed values, which the last sum may have taken past the limit."""
        values = symbols.astype(np.int32)
        values -= (values > self.field.prime // 2) * np.int32(self.field.prime)
        return values

    def clamp(self, values: NDArray[np.int32]) -> NDArray[np.int32]:
        """The same array if nothing is beyond the limit."""
        if values.size and max(values.max(), -values.min()) > self.limit:
            return values.clip(-self.limit, self.limit)
        return values

    def weigh(
        self,
        increments: NDArray[np.floating[Any]],
        weights: NDArray[np.float64],
        dither: NDArray[np.float64],
    ) -> Weighed:
        """Round increments (rows, width) times weights (rows,), up with the chance of the fraction.

        Each result is at most its weight times the limit. A row's weights add up to at most 1
        over the clients, so their sum stays within the limit too.
        """
        exact, bound = increments * weights[:, None], np.floor(weights * self.limit)[:, None]
        clipped = np.abs(exact) > bound
        if clipped.any():
            exact = np.clip(exact, -bound, bound)
        return Weighed(exact, np.floor(exact + dither).astype(np.int32), clipped)


def dither(round: int, client: int, rows: NDArray[np.uint32], width: int) -> NDArray[np.float64]:
    """Uniform thresholds between 0 and 1 for unbiased rounding: (rows, width).

    They are a multiply-add hash of the round, the row and the column, and so the same in every
    attempt, runtime and resume. Clients are spaced along it by the golden ratio, which makes the
    errors of like increments cancel. They need not be secret: rounding comes before masking.
    """
    by_row, by_column, start = np.frombuffer(hashlib.sha256(b"%d" % round).digest(), "<u8")[:3]
    offset = np.uint64((int(start) + client * _GOLDEN) % 2**64)
    columns = np.arange(width, dtype=np.uint64) * by_column + offset
    hashed = (rows.astype(np.uint64) * by_row)[:, None] + columns
    # Kept away from 0 and 1, so that a whole number stays whole despite floating-point error.
    return np.asarray(((hashed >> np.uint64(44)).astype(np.int32) + 0.5) * 2.0**-20)
