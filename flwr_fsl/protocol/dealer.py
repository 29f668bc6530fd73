"""The dealer: a database that hands out masks and closes them for one set of clients."""

from functools import partial

import msgspec

from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.desk import Desk, RefusalError
from flwr_fsl.protocol.messages import Blob, Close, Deal, Phase, Plan, Step, Tag, Trouble
from flwr_fsl.protocol.space import Space


class Dealt(msgspec.Struct):
    """What a database remembers of one attempt, until its round is over."""

    tag: Tag
    plan: Blob  # its digest
    masks: dict[str, Blob] = {}
    splits: list[Blob] = []
    routers: dict[str, int] = {}  # the group of each that it has closed for


def is_dealer(plan: Plan, database: int) -> bool:
    return any(database in committee for committee in plan.dealers)


def deal(desk: Desk, order: Deal, dealt: Dealt, random: Source) -> None:
    space = Space.of(desk.setup, desk.tag.phase, order.plan)
    alone = desk.parameters.A == 0
    if desk.tag.phase is Phase.UNION:
        # A committee's members must all say the same, so they pass on what a client drew.
        factor = (
            space.draw_factor(random)
            if alone
            else desk.gather(Step.FACTOR, [order.seeder], space.parse_factor)[0]
        )
        desk.send(Step.MULTIPLIER, order.clients, factor)
    if alone:
        dealt.masks = {client: space.draw(random) for client in order.clients}
        dealt.splits = [space.draw(random) for _ in order.plan.holders[1:]]
        for client, mask in dealt.masks.items():
            desk.send(Step.MASK, [client], mask)


def close(desk: Desk, order: Close, dealt: Dealt, space: Space) -> None:
    """Send the routers masks that add up to minus the masks of the clients that answered."""
    clients = [client for group in order.groups for client in group]
    if desk.parameters.A == 0:
        if not dealt.masks.keys() >= set(clients):
            raise RefusalError(Trouble.FAILED, "it dealt no mask to one of these clients")
        masks, splits = [dealt.masks[client] for client in clients], dealt.splits
    else:
        parse = partial(space.parse_tokens, count=len(order.groups))
        masks, *contributions = map(list, zip(*desk.gather(Step.MASK, clients, parse), strict=True))
        splits = [space.merge(tokens) for tokens in contributions]

    *others, last = [index for index, group in enumerate(order.groups) if group]
    closings = dict(zip(others, splits, strict=False))
    if last in order.routers:
        remainder = space.zeros()
        for token in [*masks, *closings.values()]:
            space.subtract_from(remainder, space.expand(token))
        closings[last] = remainder.dump()
    for group, router in order.routers.items():
        desk.send(Step.CLOSING, [router], closings[group])
