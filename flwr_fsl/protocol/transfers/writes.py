"""The two ways to write the binned tables of own rows, and which of them is the cheaper."""

import math
from collections.abc import Sequence
from typing import Protocol

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.hashing import HASHES
from flwr_fsl.coding.point_functions import BLOCK_BYTES
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers.matrix_write import MatrixWrite
from flwr_fsl.protocol.transfers.point_write import PointWrite
from flwr_fsl.protocol.transfers.tables import Due, Tables

# A dealer expands about so many symbols in the time that a byte takes at 200 Mbit/s.
_SYMBOLS_PER_BYTE = 32


class BinnedWrite(Protocol):
    """How clients hand in their rows of the binned tables, so that no one database sees them."""

    def __init__(self, tables: Tables, plan: Plan) -> None: ...

    @staticmethod
    def due(plan: Plan) -> Due:
        """The envelopes that `send` makes."""

    @property
    def client_bytes(self) -> int:
        """The size of all the bodies that `send` sends."""

    def send(
        self, context: TaskContext, rows: Rows, values: list[Symbols] | None, random: Source
    ) -> None:
        """A client sends its `values`, which are (rows, width) per segment.

        What one database gets must not depend on the rows or the values, not even in its size.
        With None for `values`, the client makes the sum uniform at every row.
        """

    def inspect(self, context: TaskContext, clients: Sequence[str]) -> None:
        """A database notes in `context.silent` the clients that would make `add_share` refuse."""

    def add_share(self, context: TaskContext, total: list[Symbols], clients: Sequence[str]) -> None:
        """A database adds its share of these clients' sum to `total`: (width, rows) per segment."""


def write_of(plan: Plan) -> type[BinnedWrite]:
    """This is the only place where a role chooses between the writes."""
    return MatrixWrite if plan.writers else PointWrite


def matrices_are_cheaper(setup: Setup, plan: Plan) -> bool:
    """Whether matrix products cost less than point functions, for this plan's clients and union.

    The cost is in bytes, and leaves out what the two writes have alike.
    """
    tables = Tables(setup, plan)
    team_size = setup.parameters.team_size
    points = 0.0
    matrices = 0.0
    for segment in tables.binned:
        code, rows = tables.union.parts[segment]
        slots = HASHES * len(rows)
        bins = tables.bin_count(segment)

        # A client sends a block for each level of each bin's tree, and both dealers expand it all.
        levels = math.log2(max(1, slots / bins))
        expanded = 2 * team_size * slots * code.width
        points += plan.clients * (bins * levels * BLOCK_BYTES + expanded / _SYMBOLS_PER_BYTE)

        # A client sends a bit for each slot, and the router gets two more teams' closings.
        closing_bytes = len(rows) * code.width * code.field.dtype.itemsize
        matrices += plan.clients * slots / 8 + 2 * team_size * closing_bytes
    return matrices < points
