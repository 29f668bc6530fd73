"""The ways to average the clients' increments. Each is one class."""

from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field
from flwr_fsl.protocol.messages import Blob, WeightTotals


class Declared(msgspec.Struct):
    """What a client put into a round's union."""

    rows: Blob
    examples: int | float | None
    counted: int | float | None  # its part of Σn
    prime: int = 0
    multipliers: Blob = msgspec.field(default_factory=Blob)


class ByExamples:
    """FedAvg's weights."""

    needs_total = True  # Σn must be known before the write
    counts_rows = False  # the union opens cₖ·countₖ for each of its rows

    def counted(self, examples: float | None, steady: float | None) -> float | None:
        """A client's part of Σn: its count, or else its last one if that has been steady."""
        return steady if examples is None else examples

    def reported(self, examples: float) -> float:
        """What a client's tally counts, and weighs its metrics by."""
        return examples

    def is_miscounted(self, declared: Declared, examples: float, totals: WeightTotals) -> bool:
        return not totals.weighed and examples != declared.counted

    def weights(
        self, declared: Declared, examples: float, totals: WeightTotals, places: NDArray[np.intp]
    ) -> NDArray[np.float64]:
        """One for each of the client's rows, which stand at `places` in the union."""
        return _share(examples, np.full(len(places), totals.examples))


class Uniform(ByExamples):
    """Every client with data counts once, so no example count leaves a client."""

    def counted(self, examples: float | None, steady: float | None) -> int:
        return int(examples != 0)

    def reported(self, examples: float) -> int:
        return int(examples > 0)

    def is_miscounted(self, declared: Declared, examples: float, totals: WeightTotals) -> bool:
        return False


class PerRow(ByExamples):
    """Each row is averaged over the clients that declared it."""

    needs_total, counts_rows = False, True

    def is_miscounted(self, declared: Declared, examples: float, totals: WeightTotals) -> bool:
        return False

    def weights(
        self, declared: Declared, examples: float, totals: WeightTotals, places: NDArray[np.intp]
    ) -> NDArray[np.float64]:
        field, data = Field(declared.prime), (totals.products or Blob()).data
        products = field.parse(data, len(data) // field.dtype.itemsize)
        if places.size and places[-1] >= len(products):
            raise ValueError("the totals lack some rows")
        inverses = field.invert(field.parse(declared.multipliers.data, len(places)))
        return _share(1, field.multiply(products[places], inverses).astype(np.int64))


WEIGHTINGS = {"examples": ByExamples(), "per_row": PerRow(), "uniform": Uniform()}


def _share(part: float, whole: NDArray[Any]) -> NDArray[np.float64]:
    if ((whole < part) | (whole <= 0)).any():
        raise ValueError("the totals are smaller than one client's part")
    return np.asarray(part / whole, np.float64)
