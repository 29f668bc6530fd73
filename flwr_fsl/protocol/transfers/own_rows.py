"""The transfer in which a client's traffic follows its own rows, and not the union.

A client reads by private retrieval, and writes a point function for each bin. Each of the two
dealers expands all clients' keys into a share of their sum over the union, and sends it to the
router with its closing. Segments without a bound, and the tally, go under masks as ever.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.point_functions import Corrections, PointFunctions
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream, Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.messages import Blob, EnvelopeKind, Plan, ProblemKind, Setup
from flwr_fsl.protocol.task_context import RefusalError, RowsRefusalError, TaskContext, label
from flwr_fsl.protocol.transfers.retrieval import Retrieval
from flwr_fsl.protocol.transfers.tables import Tables, all_dealers, dealer_number
from flwr_fsl.protocol.vectors import Vector, VectorFormat


class OwnRowsTransfer:
    def __init__(self, setup: Setup, plan: Plan) -> None:
        self._plan, self._tables = plan, Tables(setup, plan)
        self.union, self.retrieval = self._tables.union, Retrieval(self._tables, plan)
        slots = tally.write_length(len(plan.arrays))
        self.vectors = VectorFormat(self.union.field, self._tables.whole.size, slots, True)
        self.routed = VectorFormat(self.union.field, self.union.size, slots, True)

    def serve(
        self, context: TaskContext, planes: list[Symbols], clients: Sequence[str], random: Source
    ) -> None:
        assert self._plan.reading
        self.retrieval.serve(context, planes, clients, random)
        # The coordinator passes this on to the router alone.
        context.send(EnvelopeKind.READ, clients, join(label(self._plan.reading), *planes))

    def check(self, rows: Rows) -> None:
        for bound, own in zip(self._plan.bounds, self.union.split(rows), strict=True):
            if 0 < bound < len(own):
                text = f"it declares more than max_rows={bound} rows of a table"
                raise RowsRefusalError(ProblemKind.REJECTED, text)
        self._tables.match(rows)

    def read(self, context: TaskContext, rows: Rows) -> list[Symbols]:
        return self.retrieval.read(context, rows)

    def write(
        self,
        context: TaskContext,
        main: Symbols,
        rows: Rows,
        values: list[Symbols] | None,
        random: Source,
    ) -> None:
        seeds, tables, corrections = (random.seed(), random.seed()), self._tables, []
        for segment, (own, slots) in tables.match(rows).items():
            bins, shape = tables.bins(segment), self._shape(context, segment)
            # A bin that the client has no use for gets zeros at its first place.
            places, points = (
                np.zeros(bins.count, np.intp),
                np.zeros((bins.count, shape.width), main.dtype),
            )
            places[own], points[own] = (
                slots - bins.starts[own],
                0 if values is None else values[segment],
            )
            corrections.append(shape.correct(seeds, places, points).dump())
        if values is None:
            # Keys that do not belong together expand to noise at every row.
            seeds = seeds[0], random.seed()
            main[:] = Keystream(random.seed()).symbols(self.union.field, len(main))
        else:
            places_in_union = self.union.positions(rows)
            for segment, planes in enumerate(tables.whole.planes(main)):
                if planes.size:
                    planes[:, places_in_union[segment]] = values[segment].T
        context.send_to_databases(EnvelopeKind.POINTS, all_dealers(self._plan), join(*corrections))
        for team, seed in zip(self._plan.dealers, seeds, strict=True):
            context.send_to_databases(EnvelopeKind.ROOT, team, Blob(seed))

    def widen(self, masked: Vector) -> Vector:
        main = self.union.field.zeros(self.union.size)
        for planes, own in zip(
            self.union.planes(main), self._tables.whole.planes(masked.main), strict=True
        ):
            if own.size:
                planes[:] = own
        return Vector(masked.tally, main)

    def narrow(self, routed: Vector) -> Vector:
        planes, binned = self.union.planes(routed.main), self._tables.binned
        kept = [part.ravel() for segment, part in enumerate(planes) if segment not in binned]
        return Vector(routed.tally, np.concatenate([routed.main[:0], *kept]))

    def inspect(self, context: TaskContext, clients: Sequence[str]) -> None:
        shapes = [self._shape(context, segment) for segment in self._tables.binned]
        with suppress(RefusalError):
            context.gather(EnvelopeKind.ROOT, clients, _parse_seed)
        with suppress(RefusalError):
            context.gather(EnvelopeKind.POINTS, clients, partial(_parse_corrections, shapes))

    def add_share(
        self, context: TaskContext, closing: Vector, clients: Sequence[str], pad: Vector
    ) -> None:
        from flwr_fsl.coding.point_sums import add_up

        party, field = dealer_number(self._plan, context.address), self.union.field
        shapes = [self._shape(context, segment) for segment in self._tables.binned]
        parse = partial(_parse_corrections, shapes)
        seeds = context.gather(EnvelopeKind.ROOT, clients, _parse_seed)
        by_segment = zip(*context.gather(EnvelopeKind.POINTS, clients, parse), strict=True)
        planes, pads = self.union.planes(closing.main), self.union.planes(pad.main)
        for segment, shape, corrections in zip(
            self._tables.binned, shapes, by_segment, strict=True
        ):
            keys = list(zip(seeds, corrections, strict=True))
            field.add_to(planes[segment], add_up(shape, self._tables.bins(segment), party, keys))
            # The router gets both shares, so one carries the pad.
            if party == 0:
                field.add_to(planes[segment], pads[segment])

    def _shape(self, context: TaskContext, segment: int) -> PointFunctions:
        bins, width = self._tables.bins(segment), self.union.parts[segment].code.width
        return PointFunctions(
            self.union.field, bins.count, bins.depth, width, digest((context.tag, segment))
        )


def _parse_corrections(shapes: list[PointFunctions], data: bytes) -> list[Corrections]:
    cuts = list(accumulate((shape.size for shape in shapes), initial=0))
    if len(data) != cuts[-1]:
        raise ValueError("the corrections have the wrong length")
    return [
        shape.parse(memoryview(data)[start:end])
        for shape, (start, end) in zip(shapes, pairwise(cuts), strict=True)
    ]


def _parse_seed(data: bytes) -> bytes:
    if len(data) != SEED_BYTES:
        raise ValueError("a seed has the wrong length")
    return data
