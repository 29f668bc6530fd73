"""The dealer: a database that hands out masks and closes them for one set of clients."""

from contextlib import suppress
from functools import partial

import msgspec

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import SEED_BYTES, Source
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.messages import (
    Blob,
    Close,
    Deal,
    EnvelopeKind,
    Inspect,
    Phase,
    Plan,
    ProblemKind,
    Tag,
)
from flwr_fsl.protocol.privacy import mechanism
from flwr_fsl.protocol.roles.phases import vectors_of
from flwr_fsl.protocol.task_context import RefusalError, TaskContext
from flwr_fsl.protocol.transfers.kinds import Summand
from flwr_fsl.protocol.unions.kinds import union_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat


class Dealt(msgspec.Struct):
    """What a database remembers of one attempt, until its round is over."""

    tag: Tag
    plan: Blob  # its digest
    masks: dict[str, Blob] = {}
    splits: list[Blob] = []
    noise: Blob | None = None  # its seed
    routers: dict[str, int] = {}  # the group of each that it has closed for
    # By group, for a group's database: the clients whose answers it has added, and their sum.
    collected: dict[int, tuple[list[str], Blob]] = {}


def is_dealer(plan: Plan, database: int) -> bool:
    return any(database in team for team in plan.dealers)


def deal(context: TaskContext, order: Deal, dealt: Dealt, random: Source) -> None:
    vectors = vectors_of(context.setup, context.tag.phase, order.plan)
    alone = context.parameters.A == 0
    if context.tag.phase is Phase.UNION and (
        multipliers := union_of(context.setup, order.plan).multipliers
    ):
        # A team's members must all say the same, so they pass on what a client drew.
        factor = (
            multipliers.draw(random)
            if alone
            else context.gather(EnvelopeKind.FACTOR, [order.seeder], multipliers.parse)[0]
        )
        context.send(EnvelopeKind.MULTIPLIER, order.clients, factor)
    if alone:
        dealt.masks = {client: vectors.draw(random) for client in order.clients}
        dealt.splits = [vectors.draw(random) for _ in order.plan.group_teams[1:]]
        dealt.noise = Blob(random.seed()) if order.plan.noise else None
        for client, mask in dealt.masks.items():
            context.send(EnvelopeKind.MASK, [client], mask)


def inspect(context: TaskContext, order: Inspect, summand: Summand) -> None:
    """Note in `context.silent` the clients whose envelopes would make `close` refuse."""
    clients = [client for group in order.groups for client in group]
    if context.parameters.A:
        with suppress(RefusalError):
            parse = partial(_parse_masks, summand.vectors, order)
            context.gather(EnvelopeKind.MASK, clients, parse)
    summand.inspect(context, clients)


def close(
    context: TaskContext,
    order: Close,
    dealt: Dealt,
    summand: Summand,
    pad: Vector,
) -> None:
    """Send the routers masks that add up to minus the masks of the clients that answered."""
    clients, vectors = [client for group in order.groups for client in group], summand.vectors
    if context.parameters.A == 0:
        if not dealt.masks.keys() >= set(clients):
            raise RefusalError(ProblemKind.FAILED, "it dealt no mask to one of these clients")
        masks, splits, seeds = [dealt.masks[client] for client in clients], dealt.splits, []
    else:
        parse = partial(_parse_masks, vectors, order)
        seeds, masks, *contributions = map(
            list, zip(*context.gather(EnvelopeKind.MASK, clients, parse), strict=True)
        )
        splits = [vectors.merge(tokens) for tokens in contributions]

    *others, last = [index for index, group in enumerate(order.groups) if group]
    closings = dict(zip(others, splits, strict=False))
    if last in order.routers:
        remainder = vectors.zeros()
        for token in [*masks, *closings.values()]:
            vectors.subtract_from(remainder, vectors.expand(token))
        remainder = summand.widen(remainder)
        summand.add_share(context, remainder, clients, pad)
        if order.plan.noise:
            noise = _noise(context, order.plan, dealt, seeds, summand.routed)
            summand.routed.field.add_to(remainder.main, noise)
        closings[last] = remainder.dump()
    for group, router in order.routers.items():
        context.send(EnvelopeKind.CLOSING, [router], closings[group])


def _parse_masks(vectors: VectorFormat, order: Inspect | Close, data: bytes) -> list[Blob]:
    """A client's part of the noise's seed, its mask, and its parts of the splits."""
    cut = SEED_BYTES if order.plan.noise else 0
    return [Blob(data[:cut]), *vectors.parse_tokens(data[cut:], len(order.groups))]


def _noise(
    context: TaskContext, plan: Plan, dealt: Dealt, seeds: list[Blob], vectors: VectorFormat
) -> Symbols:
    """A lone dealer has drawn its own seed. A team's is made of one from each client.

    The masks would not do as seeds: a guess at a client's answer gives a guess at its mask.
    A second closing gets the first one's noise, whatever seeds it is shown. Fresh noise on the
    same answers could be averaged away.
    """
    dealt.noise = dealt.noise or Blob(digest(("noise", context.tag, seeds)))
    return mechanism.draw(context.setup, context.tag.phase, plan, vectors, dealt.noise.data)
