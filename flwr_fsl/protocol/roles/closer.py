"""A *closer* is a database that sends the router a closing: a dealer, or another writer.

With own rows, clients write their tables without masks, and each closer works out a share of that
sum. This module has that part of a closing, and `dealer` has the rest.
"""

from collections.abc import Sequence

import msgspec

from flwr_fsl.protocol.messages import Blob, Close, EnvelopeKind, Plan, clients_in
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers.kinds import Summand
from flwr_fsl.protocol.vectors import Vector


class CollectedShare(msgspec.Struct, frozen=True):
    """A closer's share of the clients that `Collect` has brought so far."""

    clients: tuple[str, ...] = ()
    total: Blob | None = None


def is_closer(plan: Plan, database: int) -> bool:
    return any(database in team for team in plan.closers)


def collect(
    context: TaskContext, summand: Summand, earlier: CollectedShare, more: Sequence[str]
) -> CollectedShare:
    """The share with these clients in it too."""
    clients = (*earlier.clients, *more)
    if len(set(clients)) < len(clients):
        raise ValueError("no client may be collected twice")
    return CollectedShare(clients, share_of(context, summand, earlier, clients).dump())


def share_of(
    context: TaskContext, summand: Summand, collected: CollectedShare, clients: Sequence[str]
) -> Vector:
    """Its share of the sum of exactly these clients, as a routed vector."""
    done = set(collected.clients)
    if not done.issubset(clients):
        raise ValueError("it has collected the answers of other clients")
    share = summand.routed.zeros()
    if collected.total is not None:
        summand.routed.add_to(share, summand.routed.parse(collected.total.data))
    others = [client for client in clients if client not in done]
    if others:
        summand.add_share(context, share, others)
    return share


def close(context: TaskContext, order: Close, summand: Summand, collected: CollectedShare) -> None:
    """A writer that is no dealer has only its share to send. Own rows have a single router."""
    closing = share_of(context, summand, collected, clients_in(order.groups)).dump()
    for router in order.routers.values():
        context.send(EnvelopeKind.CLOSING, [router], closing)
