"""What the roles ask of a kind of union, and how the coordinator chooses and sizes one."""

from collections.abc import Sequence
from typing import Protocol

from flwr_fsl.coding import sketch
from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import MAX_CELLS, Bounds, Plan, Setup
from flwr_fsl.protocol.unions.dense import DenseUnion, union_field
from flwr_fsl.protocol.unions.multipliers import Multipliers
from flwr_fsl.protocol.unions.sparse import SparseUnion, words_per_cell
from flwr_fsl.protocol.vectors import VectorFormat

# A run's first union is allowed so many rows, if nothing bounds it.
_FIRST_GUESS = 4096
# A later one is allowed so many times the largest of the last few.
_MARGIN = 1.05
# A sketch that has overflowed estimates its rows, and may be short by this factor.
_ERROR_OF_ESTIMATE = 1.2


class Union(Protocol):
    """A way to put sets of rows into vectors, whose sum shows the union and nothing more."""

    @property
    def vectors(self) -> VectorFormat:
        """What clients mask."""

    @property
    def multipliers(self) -> Multipliers | None:
        """The multipliers that the dealers must deal, or None if it needs none."""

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
    cells = sketch.cells_for(rows)
    if not setup.parameters.seeded or setup.prime != sketch.FIELD.prime or cells > MAX_CELLS:
        return 0
    sketch_bytes = cells * words_per_cell(setup) * sketch.FIELD.dtype.itemsize
    dense_bytes = setup.rows * union_field(setup, clients).dtype.itemsize
    return cells if sketch_bytes < dense_bytes else 0


def expected_rows(setup: Setup, bounds: Bounds, clients: int, recent: Sequence[int]) -> float:
    """How large a union to allow for, after unions of these sizes."""
    most = _most_rows(setup, bounds, clients)
    if any(recent):
        return min(_MARGIN * max(recent), most)
    return most if bounds else _FIRST_GUESS


def _most_rows(setup: Setup, bounds: Bounds, clients: int) -> int:
    """The largest union that so many clients can have."""
    if not bounds:
        return setup.rows
    most = 0
    for segment, bound in zip(setup.segments, bounds, strict=False):
        declared = clients * bound
        most += min(segment.rows, declared) if declared else segment.rows
    return most


def after_overflow(cells: int, estimate: int) -> float:
    """How large a union to allow for, once a sketch has proved too small."""
    return _ERROR_OF_ESTIMATE * max(estimate, cells)
