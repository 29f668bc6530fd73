"""How a client writes its own rows through two dealers, neither of which learns which they are.

1. For each bin, a client makes the two keys of a point function, which has its weighted increment
   at its row's place. Each dealer gets one seed for all its keys, and both get the corrections.
2. Each dealer expands all clients' keys, and adds them up into its share of their sum.
3. The dealers' shares reach the router in their closings, and add up to the padded sum.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.point_functions import Corrections, PointFunctions
from flwr_fsl.coding.randomness import SEED_BYTES, Source
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.messages import Blob, EnvelopeKind, Plan, Tag
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers.tables import Due, Tables, all_dealers, dealer_number


class PointWrite:
    """A `BinnedWrite` by distributed point functions."""

    def __init__(self, tables: Tables, plan: Plan) -> None:
        self._tables = tables
        self._plan = plan

    @staticmethod
    def due(plan: Plan) -> Due:
        due: Due = [(EnvelopeKind.POINTS, all_dealers(plan))]
        due += [(EnvelopeKind.ROOT, team) for team in plan.dealers]
        return due

    @property
    def client_bytes(self) -> int:
        corrections = sum(self._shape(segment, salt=b"").size for segment in self._tables.binned)
        return corrections + 2 * SEED_BYTES

    def send(
        self, context: TaskContext, rows: Rows, values: list[Symbols] | None, random: Source
    ) -> None:
        seeds = (random.seed(), random.seed())
        corrections = []
        for segment, matching in self._tables.match(rows).items():
            bins = self._tables.bins(segment)
            shape = self.shape(context.tag, segment)
            # A bin that the client has no use for gets zeros at its first place.
            places = np.zeros(bins.count, np.intp)
            points = np.zeros((bins.count, shape.width), shape.field.dtype)
            places[matching.bins] = matching.slots - bins.starts[matching.bins]
            if values is not None:
                points[matching.bins] = values[segment]
            corrections.append(shape.correct(seeds, places, points).dump())
        if values is None:
            # Keys that do not belong together expand to noise at every row.
            seeds = (seeds[0], random.seed())
        context.send_to_databases(EnvelopeKind.POINTS, all_dealers(self._plan), join(*corrections))
        for team, seed in zip(self._plan.dealers, seeds, strict=True):
            context.send_to_databases(EnvelopeKind.ROOT, team, Blob(seed))

    def inspect(self, context: TaskContext, clients: Sequence[str]) -> None:
        shapes = self._shapes(context.tag)
        context.inspect(EnvelopeKind.ROOT, clients, _parse_seed)
        context.inspect(EnvelopeKind.POINTS, clients, partial(_parse_corrections, shapes))

    def add_share(self, context: TaskContext, total: list[Symbols], clients: Sequence[str]) -> None:
        # Only dealers need the compiled kernels, which are slow to import.
        from flwr_fsl.coding.point_sums import add_up

        party = dealer_number(self._plan, context.address)
        shapes = self._shapes(context.tag)
        seeds = context.gather(EnvelopeKind.ROOT, clients, _parse_seed)
        sent = context.gather(EnvelopeKind.POINTS, clients, partial(_parse_corrections, shapes))
        field = self._tables.union.field
        for table, segment in enumerate(self._tables.binned):
            keys = [(seed, own[table]) for seed, own in zip(seeds, sent, strict=True)]
            share = add_up(shapes[table], self._tables.bins(segment), party, keys)
            field.add_to(total[segment], share)

    def shape(self, tag: Tag, segment: int) -> PointFunctions:
        """The form of every client's keys for one table in one attempt."""
        # A client has one pair of seeds for all tables. The salt gives each table its own roots.
        return self._shape(segment, salt=digest((tag, segment)))

    def _shape(self, segment: int, salt: bytes) -> PointFunctions:
        union = self._tables.union
        bins = self._tables.bins(segment)
        width = union.parts[segment].code.width
        return PointFunctions(union.field, bins.count, bins.depth, width, salt)

    def _shapes(self, tag: Tag) -> list[PointFunctions]:
        return [self.shape(tag, segment) for segment in self._tables.binned]


def _parse_corrections(shapes: list[PointFunctions], data: bytes) -> list[Corrections]:
    """One client's corrections for each binned table."""
    cuts = list(accumulate((shape.size for shape in shapes), initial=0))
    if len(data) != cuts[-1]:
        raise ValueError("the corrections have the wrong length")
    return [
        shape.parse(memoryview(data)[start:stop])
        for shape, (start, stop) in zip(shapes, pairwise(cuts), strict=True)
    ]


def _parse_seed(data: bytes) -> bytes:
    if len(data) != SEED_BYTES:
        raise ValueError("a seed has the wrong length")
    return data
