"""What the roles ask of a kind of union."""

from typing import Protocol

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.unions.dense import DenseUnion
from flwr_fsl.protocol.unions.multipliers import Multipliers
from flwr_fsl.protocol.vectors import VectorFormat


class Union(Protocol):
    @property
    def vectors(self) -> VectorFormat: ...

    @property
    def multipliers(self) -> Multipliers: ...

    def fill(self, main: Symbols, rows: Rows, multipliers: Symbols, random: Source) -> None:
        """A client puts its rows, which have these multipliers, into a vector of zeros."""

    def open(self, total: Symbols) -> tuple[Rows, Symbols]:
        """A database gets the union out of the sum, and cₖ·countₖ for each of its rows."""


def union_of(setup: Setup, plan: Plan) -> Union:
    return DenseUnion(setup, plan)
