"""The router: a client that closes one group's sum and passes it on to all databases."""

from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import precision, tally
from flwr_fsl.protocol.batch import join
from flwr_fsl.protocol.desk import Desk
from flwr_fsl.protocol.messages import Phase, Route, Step
from flwr_fsl.protocol.space import Space, batch_of, noise_source

MARK_BYTES = 16


def route(desk: Desk, order: Route, random: Source) -> None:
    """Add the dealers' closings to the padded group sum. It keeps no state, so any client can."""
    plan, space = order.plan, Space.of(desk.setup, desk.tag.phase, order.plan)
    vector = space.sum([desk.majority(Step.SUM, plan.holders[order.group], space.parse)])
    for committee in plan.dealers:
        # The last router's closing is what remains of the sum, so no seed can stand for it.
        if order.last:
            closing = desk.majority(Step.CLOSING, committee, space.parse)
        else:
            closing = space.expand(desk.majority(Step.CLOSING, committee, space.parse_tokens)[0])
        space.add_to(vector, closing)

    if desk.tag.phase is not Phase.WRITE:
        desk.send_to_all_databases(Step.ROUTED, vector.dump())
        return

    batch = batch_of(desk.setup, plan)
    if order.first and plan.reading:
        counts = tally.FIELD.zeros(space.tally_length)
        current, clamped = precision.clamp(*desk.read(plan.reading), plan.arrays)
        tally.by_array(counts)[:, tally.CLAMPED] = clamped
        tally.FIELD.add_to(vector.tally, counts)
        for planes, values in zip(batch.planes(vector.main), current, strict=True):
            batch.field.add_to(planes, FixedPoint(batch.field).to_symbols(values))
    # Each routing has fresh noise, and so a mark of its own.
    mark = random.seed()[:MARK_BYTES]
    desk.send_to_all_databases(Step.ROUTED, join(vector.tally, mark))
    databases = range(desk.parameters.N)
    shares = batch.encode(vector.main, noise_source(desk.setup, random), databases)
    for database, share in zip(databases, shares, strict=True):
        desk.send_to_databases(Step.SHARE, [database], join(*share, mark))
