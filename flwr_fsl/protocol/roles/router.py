"""The router: a client that closes one group's sum and passes it on to all databases."""

from collections.abc import Callable
from typing import TypeVar

from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import precision, tally
from flwr_fsl.protocol.batch import join
from flwr_fsl.protocol.messages import EnvelopeKind, Phase, Route
from flwr_fsl.protocol.roles.phases import summand_of
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.vectors import batch_of, noise_source

T = TypeVar("T")

MARK_BYTES = 16


def route(context: TaskContext, order: Route, random: Source) -> None:
    """Add the dealers' closings to the padded group sum. It keeps no state, so any client can."""
    plan, summand = order.plan, summand_of(context.setup, context.tag.phase, order.plan)
    masked, vectors = summand.vectors, summand.routed
    vector = summand.widen(
        masked.sum(
            [context.majority(EnvelopeKind.SUM, plan.group_teams[order.group], masked.parse)]
        )
    )
    for team in plan.dealers:
        # The last router's closing is what remains of the sum, so no seed can stand for it.
        if order.last:
            closing = context.majority(EnvelopeKind.CLOSING, team, vectors.parse)
        else:
            closing = vectors.expand(
                context.majority(EnvelopeKind.CLOSING, team, vectors.parse_tokens)[0]
            )
        vectors.add_to(vector, closing)

    if context.tag.phase is not Phase.WRITE:
        context.send_to_all_databases(EnvelopeKind.ROUTED, vector.dump())
        return

    batch = batch_of(context.setup, plan)
    if order.first and plan.reading:
        counts = tally.FIELD.zeros(vectors.tally_length)
        current, clamped = precision.clamp(*context.read(plan.reading), plan.arrays)
        tally.by_array(counts)[:, tally.CLAMPED] = clamped
        tally.FIELD.add_to(vector.tally, counts)
        for planes, values in zip(batch.planes(vector.main), current, strict=True):
            batch.field.add_to(planes, FixedPoint(batch.field).to_symbols(values))
    # Each routing has fresh noise, and so a mark of its own.
    mark = random.seed()[:MARK_BYTES]
    context.send_to_all_databases(EnvelopeKind.ROUTED, join(vector.tally, mark))
    databases = range(context.parameters.N)
    shares = batch.encode(vector.main, noise_source(context.setup, random), databases)
    for database, share in zip(databases, shares, strict=True):
        context.send_to_databases(EnvelopeKind.SHARE, [database], join(*share, mark))


def parse_marked(parse: Callable[[memoryview], T], data: bytes) -> tuple[T, bytes]:
    return parse(memoryview(data)[:-MARK_BYTES]), data[-MARK_BYTES:]
