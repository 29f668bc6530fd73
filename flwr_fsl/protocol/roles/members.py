"""The set S of the clients in a sum as a database takes it, to close the sum or to open it."""

from flwr_fsl.protocol.messages import Close, EnvelopeKind, Open, ProblemKind, clients_in
from flwr_fsl.protocol.task_context import RefusalError, TaskContext
from flwr_fsl.protocol.vectors import Vector, VectorFormat


def members_of(context: TaskContext, order: Close | Open) -> list[str]:
    """The set S, if it is large enough and its groups and routers fit the plan."""
    clients = clients_in(order.groups)
    different = set(clients)
    if len(different) < context.parameters.min_clients:
        raise RefusalError(ProblemKind.FAILED, "a sum must cover at least min_clients clients")
    occupied = {group for group, members in enumerate(order.groups) if members}
    if (
        len(different) < len(clients)
        or len(order.groups) != len(order.plan.group_teams)
        or not occupied.issuperset(order.routers)
    ):
        raise ValueError("the groups do not fit the plan")
    if len(set(order.routers.values())) < len(order.routers):
        raise ValueError("nobody may route two groups")
    return clients


def pad_of(context: TaskContext, vectors: VectorFormat, members: list[str]) -> Vector:
    """The pad, which is the paper's R̂. Every client in S has a part in it, so none knows it."""
    parts = context.gather(EnvelopeKind.PAD, members, vectors.parse_token)
    return vectors.expand(vectors.merge(parts))
