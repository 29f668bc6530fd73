"""Signed integers in a field, kept small enough that a weight plus a sum cannot wrap."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols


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

    def to_values(self, symbols: Symbols) -> tuple[NDArray[np.int32], int]:
        """Stored symbols as clamped signed values, and how many were clamped."""
        values = symbols.astype(np.int32)
        values -= (values > self.field.prime // 2) * np.int32(self.field.prime)
        clamped = int(np.count_nonzero(np.abs(values) > self.limit))
        return (np.clip(values, -self.limit, self.limit) if clamped else values), clamped

    def weigh(
        self, increments: NDArray[np.floating[Any]], weights: NDArray[np.float64]
    ) -> tuple[Symbols, int]:
        """Round increments (rows, width) times weights (rows,), and count those clipped.

        Each result is at most its weight times the limit. A row's weights add up to at most 1
        over the clients, so their sum stays within the limit too.
        """
        scaled = np.rint(increments * weights[:, None])
        bound = np.floor(weights * self.limit)[:, None]
        clipped = int(np.count_nonzero(np.abs(scaled) > bound))
        if clipped:
            scaled = np.clip(scaled, -bound, bound)
        return self.to_symbols(scaled.astype(np.int32)), clipped
