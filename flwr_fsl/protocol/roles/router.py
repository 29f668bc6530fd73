"""The router: a client that closes one group's sum and passes it on to all databases."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import precision, tally
from flwr_fsl.protocol.batch import Batch, join
from flwr_fsl.protocol.messages import EnvelopeKind, Phase, Plan, Route
from flwr_fsl.protocol.privacy import closing_lock
from flwr_fsl.protocol.roles.phases import summand_of
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.vectors import Vector, batch_of, noise_source

T = TypeVar("T")

MARK_BYTES = 16


@dataclass(repr=False)
class Marked(Generic[T]):
    """A router's message in a write, and the random *mark* that all of one routing end with.

    Each routing codes with fresh randomness, so shares with different marks do not fit together.
    """

    value: T
    mark: bytes


def parse_marked(parse: Callable[[memoryview], T], data: bytes) -> Marked[T]:
    return Marked(parse(memoryview(data)[:-MARK_BYTES]), mark=data[-MARK_BYTES:])


def route(context: TaskContext, order: Route, random: Source) -> None:
    """Pass on a group's closed sum, which the pad still hides from the router.

    In a write, no database may get more than its share. A router keeps no state, so any client
    can take a lost one's place.
    """
    total = _closed_sum(context, order)
    if context.tag.phase is not Phase.WRITE:
        context.send_to_all_databases(EnvelopeKind.ROUTED, total.dump())
        return
    union = batch_of(context.setup, order.plan)
    if order.first:
        _add_current_rows(context, order.plan, union, total)
    _send_shares(context, union, total, random)


def _closed_sum(context: TaskContext, order: Route) -> Vector:
    """The group's padded sum, plus each closer's closing."""
    plan = order.plan
    summand = summand_of(context.setup, context.tag.phase, plan)
    routed = summand.routed
    group_team = plan.group_teams[order.group]
    group_sum = context.majority(EnvelopeKind.SUM, group_team, summand.vectors.parse)
    # What was parsed is read-only, and its sum is a copy that can be added to.
    total = summand.widen(summand.vectors.sum([group_sum]))
    is_locked = closing_lock.is_locked(plan, context.parameters)
    for team in plan.closers:
        if order.last and is_locked and team in plan.dealers:
            closing = closing_lock.unlock(context, team, routed)
        elif order.last:
            # The last closing is whatever makes the others add up, so no seed can stand for it.
            closing = context.majority(EnvelopeKind.CLOSING, team, routed.parse)
        else:
            token = context.majority(EnvelopeKind.CLOSING, team, routed.parse_token)
            closing = routed.expand(token)
        routed.add_to(total, closing)
    return total


def _add_current_rows(context: TaskContext, plan: Plan, union: Batch, total: Vector) -> None:
    """Add the rows as they are stored, so that all routers' totals add up to the new rows.

    They are clamped first, so that the sum cannot wrap around. The tally says how many were.
    """
    assert plan.reading
    _, stored = context.read(plan.reading)
    current, clamped = precision.clamp(union, stored, plan.arrays)
    counts = tally.FIELD.zeros(len(total.tally))
    tally.by_array(counts)[:, tally.CLAMPED] = clamped
    tally.FIELD.add_to(total.tally, counts)
    numbers = FixedPoint(union.field)
    for planes, values in zip(union.planes(total.main), current, strict=True):
        union.field.add_to(planes, numbers.to_symbols(values))


def _send_shares(context: TaskContext, union: Batch, total: Vector, random: Source) -> None:
    """All N databases get the tally, and each gets its own share of the rest."""
    mark = random.seed()[:MARK_BYTES]
    context.send_to_all_databases(EnvelopeKind.ROUTED, join(total.tally, mark))
    databases = range(context.parameters.N)
    shares = union.encode(total.main, noise_source(context.setup, random), databases)
    for database, share in zip(databases, shares, strict=True):
        context.send_to_databases(EnvelopeKind.SHARE, [database], join(*share, mark))
