"""The paper's transfer: every client reads the whole union, and answers over all of it."""

from collections.abc import Sequence

from flwr_fsl.coding.field import Symbols
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.messages import Plan, Setup, Step
from flwr_fsl.protocol.task_context import TaskContext, label
from flwr_fsl.protocol.vectors import VectorFormat, batch_of


class UnionTransfer:
    def __init__(self, setup: Setup, plan: Plan) -> None:
        assert plan.reading
        self._reading, self.union = plan.reading, batch_of(setup, plan)
        slots = tally.write_length(len(plan.arrays))
        self.vectors = VectorFormat(
            self.union.field, self.union.size, slots, setup.parameters.seeded
        )

    def serve(self, context: TaskContext, shares: list[Symbols], clients: Sequence[str]) -> None:
        context.send(Step.READ, clients, join(label(self._reading), *shares))

    def read(self, context: TaskContext, rows: Rows) -> list[Symbols]:
        _, planes = context.read(self._reading)
        return [part[:, at] for part, at in zip(planes, self.union.positions(rows), strict=True)]

    def write(self, context: TaskContext, main: Symbols, rows: Rows, values: list[Symbols]) -> None:
        places = self.union.positions(rows)
        for planes, at, own in zip(self.union.planes(main), places, values, strict=True):
            planes[:, at] = own.T
