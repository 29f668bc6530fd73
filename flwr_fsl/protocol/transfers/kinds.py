"""What the roles ask of a kind of transfer. Lists have one item for each segment."""

from collections.abc import Sequence
from typing import Protocol

from flwr_fsl.coding.field import Symbols
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers.whole_union import UnionTransfer
from flwr_fsl.protocol.vectors import VectorFormat


class Transfer(Protocol):
    @property
    def union(self) -> Batch: ...

    @property
    def vectors(self) -> VectorFormat:
        """What clients mask."""

    def serve(self, context: TaskContext, shares: list[Symbols], clients: Sequence[str]) -> None:
        """A reading database sends its planes of the union on their way."""

    def read(self, context: TaskContext, rows: Rows) -> list[Symbols]:
        """A client gets its own rows, as (width, rows)."""

    def write(self, context: TaskContext, main: Symbols, rows: Rows, values: list[Symbols]) -> None:
        """A client puts its weighted increments, as (rows, width), into its answer."""


def transfer_of(setup: Setup, plan: Plan) -> Transfer:
    if plan.reading is None:
        raise ValueError("the plan names no rows")
    return UnionTransfer(setup, plan)
