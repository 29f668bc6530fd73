"""The dealer: a database that hands out masks and closes them for one set of clients.

With A = 0 a dealer is one database, which draws its own randomness. With A > 0 it is a team, whose
members must all send the same, so the clients draw it for them.
"""

from functools import partial
from typing import NamedTuple

import msgspec

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import SEED_BYTES, Source
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.messages import (
    Blob,
    Close,
    Cohort,
    Deal,
    EnvelopeKind,
    Inspect,
    Phase,
    Plan,
    ProblemKind,
    Tag,
    clients_in,
)
from flwr_fsl.protocol.privacy import closing_lock, mechanism
from flwr_fsl.protocol.roles.closer import CollectedShare, share_of
from flwr_fsl.protocol.roles.phases import vectors_of
from flwr_fsl.protocol.task_context import RefusalError, TaskContext
from flwr_fsl.protocol.transfers.kinds import Summand
from flwr_fsl.protocol.unions.kinds import union_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat


class Dealt(msgspec.Struct):
    """What a database remembers of one attempt, until its round is over."""

    tag: Tag
    plan: Blob  # its digest
    # A lone dealer keeps the token of each client's mask, and of each closing but the last.
    masks: dict[str, Blob] = {}
    splits: list[Blob] = []
    # With privacy, a dealer keeps the seed of its noise.
    noise: Blob | None = None
    # A team's member also keeps the digest of the set of clients from which it made that seed.
    noise_cohort: bytes = b""
    # Every database keeps the group of each router that it has closed for.
    routers: dict[str, int] = {}
    # A group's database keeps, by group, the clients whose answers it has added, and their sum.
    collected: dict[int, tuple[list[str], Blob]] = {}
    # With own rows, a closer keeps its share of what those clients wrote.
    share: CollectedShare = CollectedShare()


class _Contribution(NamedTuple):
    """One client's part of a team's randomness."""

    noise_seed: Blob  # empty if the sum has no noise
    mask: Blob
    splits: list[Blob]


class _Randomness(NamedTuple):
    """What a dealer closes with."""

    masks: list[Blob]  # of each client in the sum
    splits: list[Blob]  # one fewer than there are groups
    noise_seeds: list[Blob]  # of each client in the sum, for a team


def is_dealer(plan: Plan, database: int) -> bool:
    return any(database in team for team in plan.dealers)


def deal(context: TaskContext, order: Deal, dealt: Dealt, random: Source) -> None:
    """Each client gets a fresh mask of its own, which only it and this dealer know."""
    vectors = vectors_of(context.setup, context.tag.phase, order.plan)
    if context.tag.phase is Phase.UNION:
        _deal_factor(context, order, random)
    if context.parameters.A > 0:
        # The clients will send this team their masks when they answer.
        return
    dealt.masks = {client: vectors.draw(random) for client in order.clients}
    dealt.splits = [vectors.draw(random) for _ in order.plan.group_teams[1:]]
    if order.plan.noise:
        dealt.noise = Blob(random.seed())
    for client, mask in dealt.masks.items():
        context.send(EnvelopeKind.MASK, [client], mask)


def _deal_factor(context: TaskContext, order: Deal, random: Source) -> None:
    """All clients get the same factor of the multipliers, if the union needs any."""
    multipliers = union_of(context.setup, order.plan).multipliers
    if multipliers is None:
        return
    if context.parameters.A == 0:
        factor = multipliers.draw(random)
    else:
        (factor,) = context.gather(EnvelopeKind.FACTOR, [order.seeder], multipliers.parse)
    context.send(EnvelopeKind.MULTIPLIER, order.clients, factor)


def inspect(context: TaskContext, order: Inspect, summand: Summand) -> None:
    """Note in `context.silent` the clients whose masks would make `close` refuse."""
    clients = clients_in(order.groups)
    if context.parameters.A > 0:
        parse = partial(_parse_contribution, summand.vectors, order)
        context.inspect(EnvelopeKind.MASK, clients, parse)


def close(context: TaskContext, order: Close, dealt: Dealt, summand: Summand, pad: Vector) -> None:
    """Send the routers closings that add up to minus the masks of the clients that answered.

    Each closing but the last is a random *split*, so no router can unmask its own group's sum. The
    masks of a client that did not answer are never closed, so its late answer stays hidden. A
    repeated order must give the same closings, for a router's successor.
    """
    clients = clients_in(order.groups)
    if context.parameters.A == 0:
        randomness = _own_randomness(dealt, clients)
    else:
        randomness = _clients_randomness(context, order, summand.vectors)

    *others, last = [group for group, members in enumerate(order.groups) if members]
    closings = dict(zip(others, randomness.splits, strict=False))
    if last in order.routers:
        remainder = _minus_sum(summand.vectors, [*randomness.masks, *closings.values()])
        remainder = summand.widen(remainder)
        summand.routed.add_to(remainder, share_of(context, summand, dealt.share, clients))
        summand.add_pad(context, remainder, pad)
        if order.plan.noise:
            seed = _noise_seed(context, order, dealt, randomness.noise_seeds)
            closings[last] = _noised(context, order.plan, summand.routed, remainder, seed)
        else:
            closings[last] = remainder.dump()
    for group, router in order.routers.items():
        context.send(EnvelopeKind.CLOSING, [router], closings[group])


def _own_randomness(dealt: Dealt, clients: list[str]) -> _Randomness:
    if not dealt.masks.keys() >= set(clients):
        raise RefusalError(ProblemKind.FAILED, "it dealt no mask to one of these clients")
    masks = [dealt.masks[client] for client in clients]
    return _Randomness(masks, dealt.splits, noise_seeds=[])


def _clients_randomness(context: TaskContext, order: Close, vectors: VectorFormat) -> _Randomness:
    """Each split is merged from all clients' parts, so that no client knows it."""
    parse = partial(_parse_contribution, vectors, order)
    sent = context.gather(EnvelopeKind.MASK, clients_in(order.groups), parse)
    by_split = zip(*(contribution.splits for contribution in sent), strict=True)
    return _Randomness(
        masks=[contribution.mask for contribution in sent],
        splits=[vectors.merge(parts) for parts in by_split],
        noise_seeds=[contribution.noise_seed for contribution in sent],
    )


def _parse_contribution(
    vectors: VectorFormat, order: Inspect | Close, data: bytes
) -> _Contribution:
    seed_bytes = SEED_BYTES if order.plan.noise else 0
    mask, *splits = vectors.parse_tokens(data[seed_bytes:], count=len(order.groups))
    return _Contribution(Blob(data[:seed_bytes]), mask, splits)


def _minus_sum(vectors: VectorFormat, tokens: list[Blob]) -> Vector:
    total = vectors.zeros()
    for token in tokens:
        vectors.subtract_from(total, vectors.expand(token))
    return total


def _noise_seed(context: TaskContext, order: Close, dealt: Dealt, seeds: list[Blob]) -> bytes:
    """The seed of this dealer's noise. A lone dealer has drawn it, and a team's is the clients'.

    The masks would not do as seeds: a guess at a client's answer gives a guess at its mask.
    A second closing gets the first one's noise, whatever seeds it is shown. Fresh noise on the
    same answers could be averaged away. A refused closing for other clients leaves no seed behind,
    since those clients might all be the coordinator's own, and know it.
    """
    cohort = Cohort.of(order.groups).digest.data
    if context.parameters.A > 0 and dealt.noise_cohort != cohort:
        dealt.noise = Blob(digest(("noise", context.tag, seeds)))
        dealt.noise_cohort = cohort
    assert dealt.noise is not None
    return dealt.noise.data


def _noised(
    context: TaskContext, plan: Plan, vectors: VectorFormat, closing: Vector, seed: bytes
) -> Blob:
    """The body of the last closing, with this dealer's noise in it."""
    vectors.field.add_to(closing.main, _noise(context, plan, vectors, seed))
    if closing_lock.is_locked(plan, context.parameters):
        return closing_lock.lock(context, plan, vectors, closing, seed)
    return closing.dump()


def _noise(context: TaskContext, plan: Plan, vectors: VectorFormat, seed: bytes) -> Symbols:
    return mechanism.draw(context.setup, context.tag.phase, plan, vectors, seed)
