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


class SparseUnion:
    def __init__(self, setup: Setup, plan: Plan) -> None:
        counted = WEIGHTINGS[setup.parameters.weighting].counts_rows
        self._sketch = sketch.Sketch(plan.cells, f"union {plan.round}", setup.rows)
        self.vectors = VectorFormat(
            sketch.FIELD, plan.cells * (sketch.WORDS + counted), tally.SHORT, True
        )
        self.multipliers = Multipliers(sketch.FIELD, setup.rows, True) if counted else None

    def fill(self, main: Symbols, rows: Rows, multipliers: Symbols | None, random: Source) -> None:
        r = Keystream(random.seed()).symbols(sketch.FIELD, len(rows))
        more = [] if multipliers is None else [multipliers]
        self._sketch.add(main.reshape(self._sketch.cells, -1), rows, r, *more)

    def open(self, total: Symbols) -> tuple[Rows, Symbols]:
        rows, products = self._sketch.peel(total.reshape(self._sketch.cells, -1))
        return rows, products.ravel()
