"""The paper's transfer: every client reads the whole union, and answers over all of it."""

from collections.abc import Sequence

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.messages import EnvelopeKind, Plan, Setup
from flwr_fsl.protocol.task_context import TaskContext, label
from flwr_fsl.protocol.vectors import Vector, VectorFormat, batch_of, noise_source


class AllMasked:
    """A sum of which every symbol travels under masks."""

    def __init__(self, vectors: VectorFormat) -> None:
        self.vectors = self.routed = vectors

    def widen(self, masked: Vector) -> Vector:
        return masked

    def narrow(self, routed: Vector) -> Vector:
        return routed

    def inspect(self, context: TaskContext, clients: Sequence[str]) -> None:
        """Clients send nothing else."""

    def add_share(
        self, context: TaskContext, closing: Vector, clients: Sequence[str], pad: Vector
    ) -> None:
        """There is nothing else to add."""


class UnionTransfer(AllMasked):
    def __init__(self, setup: Setup, plan: Plan) -> None:
        assert plan.reading
        self._reading, self.union = plan.reading, batch_of(setup, plan)
        slots = tally.write_length(len(plan.arrays))
        super().__init__(
            VectorFormat(self.union.field, self.union.size, slots, setup.parameters.seeded)
        )

    def serve(
        self, context: TaskContext, planes: list[Symbols], clients: Sequence[str], random: Source
    ) -> None:
        context.send(EnvelopeKind.READ, clients, join(label(self._reading), *planes))

    def check(self, rows: Rows) -> None:
        """Any rows will do."""

    def read(self, context: TaskContext, rows: Rows) -> list[Symbols]:
        _, planes = context.read(self._reading)
        return [part[:, at] for part, at in zip(planes, self.union.positions(rows), strict=True)]

    def write(
        self,
        context: TaskContext,
        main: Symbols,
        rows: Rows,
        values: list[Symbols] | None,
        random: Source,
    ) -> None:
        if values is None:
            main[:] = noise_source(context.setup, random).symbols(self.union.field, len(main))
            return
        places = self.union.positions(rows)
        for planes, at, own in zip(self.union.planes(main), places, values, strict=True):
            planes[:, at] = own.T
