"""The ways to average the clients' increments. Each is one class.

A client weighs its own increments before it masks them, so the databases only ever add.
"""

from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding import row_sets
from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Blob, Setup, WeightTotals


class Declared(msgspec.Struct):
    """What a client put into a round's union."""

    rows: Blob  # as uint32, since they stay on the client and are read in every message
    examples: int | float | None  # None if it learns its count only by training
    counted: int | float | None  # its part of Σn, or None if it gave none
    # If the union had multipliers: their field's prime, and cₖ for each of the client's rows.
    prime: int = 0
    multipliers: Blob = msgspec.field(default_factory=Blob)
    # This names its newest early query for these rows, if it has sent one.
    query_nonce: Blob | None = None

    @classmethod
    def of(cls, rows: Rows, examples: float | None, counted: float | None) -> "Declared":
        return cls(Blob(rows.astype("<u4").tobytes()), examples, counted)

    def rows_in(self, setup: Setup) -> Rows:
        """The rows, read-only. Raises `ValueError` unless they are rows of this model."""
        rows = np.frombuffer(self.rows.data, "<u4")
        row_sets.check(rows, setup.rows)
        return rows


class OwnRows(NamedTuple):
    """What a client knows of its rows in a write. Each array is (rows,)."""

    places: NDArray[np.intp]  # in the union
    products: NDArray[np.uint32] | None  # cₖ·countₖ, if the client has fetched those


class ByExamples:
    """FedAvg's weights: a client's example count over Σn, the total of all the counts."""

    needs_total = True  # whether Σn must be known before the write
    counts_rows = False  # whether the union opens cₖ·countₖ for each of its rows

    def counted(self, examples: float | None, steady: float | None) -> float | None:
        """A client's part of Σn: its count, or else its last one if that has been steady."""
        return steady if examples is None else examples

    def reported(self, examples: float) -> float:
        """What a client's tally counts, and weighs its metrics by."""
        return examples

    def is_miscounted(self, declared: Declared, examples: float, totals: WeightTotals) -> bool:
        """Whether Σn is wrong, because this client trained on another count than it gave."""
        return not totals.weighed and examples != declared.counted

    def weights(
        self, declared: Declared, examples: float, totals: WeightTotals, own: OwnRows
    ) -> NDArray[np.float64]:
        """The weight of each of the client's rows."""
        return _fractions(part=examples, wholes=np.full(len(own.places), totals.examples))


class Uniform(ByExamples):
    """Every client with data counts once, so no example count leaves a client."""

    def counted(self, examples: float | None, steady: float | None) -> int:
        # A client that does not know its count yet is taken to have data.
        return 0 if examples == 0 else 1

    def reported(self, examples: float) -> int:
        return 1 if examples > 0 else 0

    def is_miscounted(self, declared: Declared, examples: float, totals: WeightTotals) -> bool:
        return False


class PerRow(ByExamples):
    """Each row is averaged over the clients that declared it."""

    needs_total = False
    counts_rows = True

    def is_miscounted(self, declared: Declared, examples: float, totals: WeightTotals) -> bool:
        return False

    def weights(
        self, declared: Declared, examples: float, totals: WeightTotals, own: OwnRows
    ) -> NDArray[np.float64]:
        """The totals have cₖ·countₖ. Only clients know cₖ, so only they can find the count."""
        field = Field(declared.prime)
        multipliers = field.parse(declared.multipliers.data, len(own.places))
        if own.products is None:
            products = _products_at(own.places, totals, field)
        else:
            fetched = (own.products % field.prime).astype(field.dtype)
            # A lying dealer can make a row's product zero, and a refusal would show it whose row
            # that is. The client itself needs the row, so it then takes the count to be one.
            products = np.where(fetched == 0, multipliers, fetched)
        counts = field.multiply(products, field.invert(multipliers))
        return _fractions(part=1, wholes=counts.astype(np.int64))


WEIGHTINGS = {"examples": ByExamples(), "per_row": PerRow(), "uniform": Uniform()}


def _products_at(places: NDArray[np.intp], totals: WeightTotals, field: Field) -> Symbols:
    """The products at these places, where the totals have those of the whole union."""
    data = totals.products.data if totals.products else b""
    products = field.parse(data, len(data) // field.dtype.itemsize)
    if places.size and places[-1] >= len(products):
        raise ValueError("the totals lack some rows")
    return products[places]


def _fractions(part: float, wholes: NDArray[Any]) -> NDArray[np.float64]:
    """No weight may be above 1, or the sum of the weighted increments could wrap around."""
    if ((wholes < part) | (wholes <= 0)).any():
        raise ValueError("the totals are smaller than one client's part")
    return np.asarray(part / wholes, np.float64)
