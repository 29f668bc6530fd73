"""What the roles ask of a kind of transfer. Lists have one item for each segment."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers.own_rows import OwnRowsTransfer
from flwr_fsl.protocol.transfers.retrieval import Retrieval
from flwr_fsl.protocol.transfers.whole_union import UnionTransfer
from flwr_fsl.protocol.vectors import Vector, VectorFormat


class Summand(Protocol):
    """What any masked sum adds up.

    Clients may send a part of it in another way than under masks. The plan's closers then bring
    that part into the sum with their closings.
    """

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

    @property
    def unmasked_bytes(self) -> int:
        """The size of what a client sends in that other way."""

    def inspect(self, context: TaskContext, clients: Sequence[str]) -> None:
        """A closer notes in `context.silent` the clients that would make `add_share` refuse."""

    def add_share(self, context: TaskContext, total: Vector, clients: Sequence[str]) -> None:
        """A closer adds to a routed vector its share of what these clients wrote without masks.

        It may take the clients in several pieces, if all closers take the same pieces.
        """

    def add_pad(self, context: TaskContext, closing: Vector, pad: Vector) -> None:
        """The router gets every closing, so the shares must get the pad here, exactly once."""


class Transfer(Summand, Protocol):
    """How the clients of one write get their rows, and hand in their increments."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        """The plan must have a reading, whose rows are the union."""

    @staticmethod
    def check_plan(plan: Plan, parameters: Parameters) -> None:
        """Raises `ValueError` if this transfer would not hide a client's rows under this plan."""

    @staticmethod
    def check_declared(plan: Plan, tables: Sequence[str], rows: Sequence[Rows]) -> None:
        """Raises `RowsRefusalError` if a client declares more rows than it could then send.

        It is called before there is a union. `tables` has the names of the first segments.
        """

    @property
    def union(self) -> Batch:
        """The rows that the write changes."""

    @property
    def retrieval(self) -> Retrieval | None:
        """How clients ask for their rows before they answer, or None if they need not ask."""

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
        """A client hands in its weighted increments, as (rows, width). `main` is its answer's.

        With None for `values`, it makes the sum of all answers uniform.
        """


def kind_of(plan: Plan) -> type[Transfer]:
    """This is the only place where a role chooses between the transfers."""
    return OwnRowsTransfer if plan.bounds else UnionTransfer


@lru_cache(maxsize=2)
def transfer_of(setup: Setup, plan: Plan) -> Transfer:
    """This is cached, because every step needs it. A transfer holds only what is public."""
    if plan.reading is None:
        raise ValueError("the plan names no rows")
    return kind_of(plan)(setup, plan)


def retrieval_of(setup: Setup, plan: Plan) -> Retrieval:
    """What does the orders `Query` and `Fetch`, which not every plan has."""
    retrieval = transfer_of(setup, plan).retrieval if plan.reading else None
    if retrieval is None:
        raise ValueError("this plan has no private retrieval")
    return retrieval
