"""A union whose cost follows its own size and not the table's: the sum of invertible sketches.

Each client multiplies each of its rows by a fresh uniform symbol. However many clients need a row,
theirs add up to a uniform symbol, so the sum shows no counts and needs no common multiplier.
"""

from flwr_fsl.coding import sketch
from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Keystream, Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.unions.multipliers import Multipliers
from flwr_fsl.protocol.vectors import VectorFormat
from flwr_fsl.protocol.weighting import WEIGHTINGS


def _counts_rows(setup: Setup) -> bool:
    return WEIGHTINGS[setup.parameters.weighting].counts_rows


def words_per_cell(setup: Setup) -> int:
    """A weighting that counts the clients of each row adds a word for cₖ to each cell."""
    return sketch.WORDS + 1 if _counts_rows(setup) else sketch.WORDS


class SparseUnion:
    """A `Union` whose vector is a sketch of (cells, words), laid flat."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        self._sketch = sketch.Sketch(plan.cells, f"union {plan.round}", setup.rows)
        length = plan.cells * words_per_cell(setup)
        self.vectors = VectorFormat(sketch.FIELD, length, tally.SHORT, seeded=True)
        self.multipliers: Multipliers | None = None
        if _counts_rows(setup):
            self.multipliers = Multipliers(sketch.FIELD, setup.rows, seeded=True)

    def fill(self, main: Symbols, rows: Rows, multipliers: Symbols | None, random: Source) -> None:
        factors = Keystream(random.seed()).symbols(sketch.FIELD, len(rows))
        if multipliers is None:
            self._sketch.add(self._cells(main), rows, factors)
        else:
            self._sketch.add(self._cells(main), rows, factors, multipliers)

    def open(self, total: Symbols) -> tuple[Rows, Symbols]:
        rows, products = self._sketch.peel(self._cells(total))
        return rows, products.ravel()

    def _cells(self, flat: Symbols) -> Symbols:
        return flat.reshape(self._sketch.cells, -1)
