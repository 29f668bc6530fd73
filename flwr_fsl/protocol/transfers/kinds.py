"""What the roles ask of a kind of transfer. Lists have one item for each segment."""

from collections.abc import Sequence
from typing import Protocol

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers.own_rows import OwnRowsTransfer
from flwr_fsl.protocol.transfers.retrieval import Retrieval
from flwr_fsl.protocol.transfers.whole_union import UnionTransfer
from flwr_fsl.protocol.vectors import Vector, VectorFormat


class Summand(Protocol):
    """What any masked sum adds up."""

    @property
    def vectors(self) -> VectorFormat:
        """What clients mask."""

    @property
    def routed(self) -> VectorFormat:
        """What is padded and routed, which may be more."""

    def widen(self, masked: Vector) -> Vector:
        """A vector of the first format in the second, with zeros elsewhere."""

    def narrow(self, routed: Vector) -> Vector:
        """The part of a vector that clients mask."""

    def inspect(self, context: TaskContext, clients: Sequence[str]) -> None:
        """A dealer notes in `context.silent` the clients that would make `add_share` refuse."""

    def add_share(
        self, context: TaskContext, closing: Vector, clients: Sequence[str], pad: Vector
    ) -> None:
        """A dealer adds to its closing what these clients wrote other than under masks."""


class Transfer(Summand, Protocol):
    @property
    def union(self) -> Batch: ...

    def serve(
        self, context: TaskContext, planes: list[Symbols], clients: Sequence[str], random: Source
    ) -> None:
        """A reading database sends its planes of the union on their way."""

    def check(self, rows: Rows) -> None:
        """Raises `RowsRefusalError` if a client cannot send these rows of the union."""

    def read(self, context: TaskContext, rows: Rows) -> list[Symbols]:
        """A client gets its own rows, as (width, rows)."""

    def write(
        self,
        context: TaskContext,
        main: Symbols,
        rows: Rows,
        values: list[Symbols] | None,
        random: Source,
    ) -> None:
        """A client puts its weighted increments, as (rows, width), into its answer.

        With None for `values`, it makes the sum of all answers uniform.
        """


def transfer_of(setup: Setup, plan: Plan) -> Transfer:
    if plan.reading is None:
        raise ValueError("the plan names no rows")
    return OwnRowsTransfer(setup, plan) if plan.bounds else UnionTransfer(setup, plan)


def retrieval_of(setup: Setup, plan: Plan) -> Retrieval:
    if not (plan.bounds and plan.reading):
        raise ValueError("this plan has no private retrieval")
    return OwnRowsTransfer(setup, plan).retrieval
