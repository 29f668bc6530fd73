"""The paper's transfer: every client reads the whole union, and answers over all of it."""

from collections.abc import Sequence

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.messages import EnvelopeKind, Plan, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.task_context import TaskContext, label
from flwr_fsl.protocol.vectors import Vector, VectorFormat, batch_of, noise_source


class AllMasked:
    """A `Summand` of which every symbol travels under masks."""

    unmasked_bytes = 0

    def __init__(self, vectors: VectorFormat) -> None:
        self.vectors = vectors
        self.routed = vectors

    def widen(self, masked: Vector) -> Vector:
        return masked

    def narrow(self, routed: Vector) -> Vector:
        return routed

    def inspect(self, context: TaskContext, clients: Sequence[str]) -> None:
        """Clients send nothing beside their masked answers, so there is nothing to inspect."""

    def add_share(self, context: TaskContext, total: Vector, clients: Sequence[str]) -> None:
        """Clients send nothing beside their masked answers, so there is nothing to add."""

    def add_pad(self, context: TaskContext, closing: Vector, pad: Vector) -> None:
        """The groups' databases pad the whole sum."""


class UnionTransfer(AllMasked):
    """A `Transfer` in which all clients get and send the same sizes, whatever rows they need."""

    retrieval = None

    def __init__(self, setup: Setup, plan: Plan) -> None:
        assert plan.reading
        self._reading = plan.reading
        self.union = batch_of(setup, plan)
        slots = tally.write_length(len(plan.arrays))
        vectors = VectorFormat(self.union.field, self.union.size, slots, setup.parameters.seeded)
        super().__init__(vectors)

    @staticmethod
    def check_plan(plan: Plan, parameters: Parameters) -> None:
        """This transfer is safe under any plan that suits a masked sum."""
        if plan.writers:
            raise ValueError("only own rows have writers")

    @staticmethod
    def check_declared(plan: Plan, tables: Sequence[str], rows: Sequence[Rows]) -> None:
        """A client may declare any number of rows."""

    def serve(
        self, context: TaskContext, planes: list[Symbols], clients: Sequence[str], random: Source
    ) -> None:
        context.send(EnvelopeKind.READ, clients, join(label(self._reading), *planes))

    def check(self, rows: Rows) -> None:
        """A client can send any rows of the union."""

    def read(self, context: TaskContext, rows: Rows) -> list[Symbols]:
        _, whole = context.read(self._reading)
        positions = self.union.positions(rows)
        return [planes[:, places] for planes, places in zip(whole, positions, strict=True)]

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
        positions = self.union.positions(rows)
        for planes, places, own in zip(self.union.planes(main), positions, values, strict=True):
            planes[:, places] = own.T
