"""What the roles ask of a kind of union."""

from collections.abc import Sequence
from typing import Protocol

from flwr_fsl.coding import sketch
from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import MAX_CELLS, Bounds, Plan, Setup
from flwr_fsl.protocol.unions.dense import DenseUnion, union_field
from flwr_fsl.protocol.unions.multipliers import Multipliers
from flwr_fsl.protocol.unions.sparse import SparseUnion
from flwr_fsl.protocol.vectors import VectorFormat
from flwr_fsl.protocol.weighting import WEIGHTINGS

_FIRST_GUESS, _MARGIN, _ERROR_OF_ESTIMATE = 4096, 1.05, 1.2


class Union(Protocol):
    @property
    def vectors(self) -> VectorFormat: ...

    @property
    def multipliers(self) -> Multipliers | None:
        """None if it needs none."""

    def fill(self, main: Symbols, rows: Rows, multipliers: Symbols | None, random: Source) -> None:
        """A client puts its rows, which have these multipliers, into a vector of zeros."""

    def open(self, total: Symbols) -> tuple[Rows, Symbols]:
        """A database gets the union out of the sum, and cₖ·countₖ for each of its rows.

        Raises `StalledError` if a larger sketch is needed.
        """


def union_of(setup: Setup, plan: Plan) -> Union:
    return SparseUnion(setup, plan) if plan.cells else DenseUnion(setup, plan)


def cells_for(setup: Setup, clients: int, rows: float) -> int:
    """The sketch for a union of so many rows, or 0 where the dense vector is the one to use."""
    cells, p = sketch.cells_for(rows), setup.parameters
    if not p.seeded or setup.prime != sketch.FIELD.prime or cells > MAX_CELLS:
        return 0
    words = sketch.WORDS + WEIGHTINGS[p.weighting].counts_rows
    dense = setup.rows * union_field(setup, clients).dtype.itemsize
    return cells if cells * words * sketch.FIELD.dtype.itemsize < dense else 0


def expected_rows(setup: Setup, bounds: Bounds, clients: int, recent: Sequence[int]) -> float:
    """How large a union to allow for, after unions of these sizes."""
    most = sum(
        min(segment.rows, clients * bound or segment.rows)
        for segment, bound in zip(setup.segments, bounds, strict=False)
    )
    if any(recent):
        return min(_MARGIN * max(recent), most or setup.rows)
    return most or _FIRST_GUESS


def after_overflow(cells: int, estimate: int) -> float:
    """How large a union to allow for, once a sketch has proved too small."""
    return _ERROR_OF_ESTIMATE * max(estimate, cells)
