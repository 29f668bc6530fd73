"""The multipliers cₖ: one non-zero symbol a row, common to the clients and unknown to J databases.

Each dealer makes a *factor*, and a row's multiplier is the product of the factors at that row. The
paper's section 6.1 has one multiplier for all rows, with which the sums' ratios show the counts.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import SEED_BYTES, Source, nonzero_at
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.messages import Blob


@dataclass(frozen=True)
class Multipliers:
    """The form of one union's factors: a seed, or else a non-zero symbol for each row."""

    field: Field
    rows: int  # of the whole model
    seeded: bool

    def draw(self, random: Source) -> Blob:
        """A fresh factor."""
        if self.seeded:
            return Blob(random.seed())
        return join(random.symbols(self.field, self.rows, nonzero=True))

    def parse(self, data: bytes) -> Blob:
        """A factor from a peer. A zero in it would take that row out of the union."""
        if self.seeded:
            is_valid = len(data) == SEED_BYTES
        else:
            is_valid = bool(self.field.parse(data, self.rows).all())
        if not is_valid:
            raise ValueError("the multipliers are malformed")
        return Blob(data)

    def at(self, factors: Iterable[Blob], rows: Rows) -> Symbols:
        """The multiplier of each of these rows, from all dealers' factors."""
        return reduce(self.field.multiply, (self._factor_at(factor, rows) for factor in factors))

    def _factor_at(self, factor: Blob, rows: Rows) -> Symbols:
        if self.seeded:
            return nonzero_at(factor.data, self.field, rows)
        return np.frombuffer(factor.data, self.field.dtype)[rows]
