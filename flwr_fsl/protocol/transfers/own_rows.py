"""The transfer in which a client's traffic follows its own rows, and not the union.

Binned tables are read by `Retrieval` and written by a `BinnedWrite`. The other segments and the
tally travel as in the paper's transfer: every client reads them whole, and answers under masks.
"""

from collections.abc import Sequence

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Keystream, Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.messages import EnvelopeKind, Plan, ProblemKind, Setup, database_index
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.task_context import RowsRefusalError, TaskContext, label
from flwr_fsl.protocol.transfers.matrix_write import PLACES
from flwr_fsl.protocol.transfers.retrieval import Retrieval
from flwr_fsl.protocol.transfers.tables import Tables
from flwr_fsl.protocol.transfers.writes import write_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat
from flwr_fsl.stages import stage


class OwnRowsTransfer:
    """A `Transfer` that splits what a client asks and writes between databases."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        self._plan = plan
        self._tables = Tables(setup, plan)
        self.union = self._tables.union
        self.retrieval = Retrieval(self._tables, plan)
        self.binned_write = write_of(plan)(self._tables, plan)
        field = self.union.field
        slots = tally.write_length(len(plan.arrays))
        self.vectors = VectorFormat(field, self._tables.whole.size, slots, seeded=True)
        self.routed = VectorFormat(field, self.union.size, slots, seeded=True)

    @staticmethod
    def check_plan(plan: Plan, parameters: Parameters) -> None:
        """The two dealers together see a client's rows, so no two databases may collude."""
        if not (parameters.J == 1 and parameters.seeded and len(plan.group_teams) == 1):
            raise ValueError("own rows need J=1, seeded randomness and one group")
        if not plan.writers:
            return
        members = [database for team in plan.writers for database in team]
        if len(plan.writers) != len(PLACES) or len(set(members)) < len(members):
            raise ValueError("the matrix write needs four teams that share no database")
        # No sum can be formed without all four closings, and so none without the dealers' noise.
        if plan.writers[: len(plan.dealers)] != plan.dealers:
            raise ValueError("the dealers must be the first of the writers")

    @staticmethod
    def check_declared(plan: Plan, tables: Sequence[str], rows: Sequence[Rows]) -> None:
        for table, bound, own in zip(tables, plan.bounds, rows, strict=False):
            if 0 < bound < len(own):
                text = f"it declares more than max_rows={bound} rows of {table}"
                raise RowsRefusalError(ProblemKind.REJECTED, text)

    def serve(
        self, context: TaskContext, planes: list[Symbols], clients: Sequence[str], random: Source
    ) -> None:
        assert self._plan.reading
        self.retrieval.serve(context, planes, clients, random)
        # The router adds the current rows, so it needs the whole union. Any client may come to
        # route, and the coordinator passes this envelope on only to the one that does.
        context.send(EnvelopeKind.READ, clients, join(label(self._plan.reading), *planes))

    def check(self, rows: Rows) -> None:
        nameless = ["a table"] * len(self.union.parts)
        self.check_declared(self._plan, nameless, self.union.split(rows))
        self._tables.match(rows)

    @stage
    def read(self, context: TaskContext, rows: Rows) -> list[Symbols]:
        return self.retrieval.read(context, rows)

    @stage
    def write(
        self,
        context: TaskContext,
        main: Symbols,
        rows: Rows,
        values: list[Symbols] | None,
        random: Source,
    ) -> None:
        self.binned_write.send(context, rows, values, random)
        if values is None:
            main[:] = Keystream(random.seed()).symbols(self.union.field, len(main))
            return
        positions = self.union.positions(rows)
        for segment, planes in enumerate(self._tables.whole.planes(main)):
            if segment not in self._tables.binned:
                planes[:, positions[segment]] = values[segment].T

    def widen(self, masked: Vector) -> Vector:
        main = self.union.field.zeros(self.union.size)
        wide = self.union.planes(main)
        for segment, planes in enumerate(self._tables.whole.planes(masked.main)):
            if segment not in self._tables.binned:
                wide[segment][:] = planes
        return Vector(masked.tally, main)

    def narrow(self, routed: Vector) -> Vector:
        kept = [routed.main[:0]]
        for segment, planes in enumerate(self.union.planes(routed.main)):
            if segment not in self._tables.binned:
                kept.append(planes.ravel())
        return Vector(routed.tally, np.concatenate(kept))

    @property
    def unmasked_bytes(self) -> int:
        return self.binned_write.client_bytes

    def inspect(self, context: TaskContext, clients: Sequence[str]) -> None:
        self.binned_write.inspect(context, clients)

    def add_share(self, context: TaskContext, total: Vector, clients: Sequence[str]) -> None:
        self.binned_write.add_share(context, self.union.planes(total.main), clients)

    def add_pad(self, context: TaskContext, closing: Vector, pad: Vector) -> None:
        # The router gets all the shares, so one of them must carry the pad.
        if database_index(context.address) in self._plan.dealers[0]:
            planes = self.union.planes(closing.main)
            pads = self.union.planes(pad.main)
            for segment in self._tables.binned:
                self.union.field.add_to(planes[segment], pads[segment])
