"""Which envelopes a client must send for each order. The coordinator checks their addresses."""

from flwr_fsl.protocol.coordinator.transfer_steps import steps_of
from flwr_fsl.protocol.messages import (
    Answer,
    Carry,
    EnvelopeKind,
    Outcome,
    Phase,
    Query,
    Route,
    Seed,
    Task,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.transfers.tables import Due


def is_well_formed(client: str, task: Task, outcome: Outcome, parameters: Parameters) -> bool:
    """Whether a client sent just the envelopes that its order calls for.

    What several databases must all get is one envelope, which reads the same to each. A client
    that gave each its own could set honest databases against one another.
    """
    if any(database >= parameters.N for database in outcome.outvoted):
        return False
    if outcome.problem:
        return True
    sent = [(envelope.kind, envelope.sender, envelope.receivers) for envelope in outcome.outbox]
    due = []
    for kind, databases in _due(task, parameters):
        receivers = tuple(map(database_address, databases))
        due.append((kind, client, receivers))
    return sorted(sent) == sorted(due)


def _due(task: Task, parameters: Parameters) -> Due:
    match task.order:
        case Seed(plan=plan):
            return [(EnvelopeKind.FACTOR, team) for team in plan.dealers]
        case Query(plan=plan):
            return [(EnvelopeKind.QUERY, team) for team in plan.dealers]
        case Answer() as order:
            return _due_with_an_answer(order, task.tag.phase, parameters)
        case Route():
            return _due_from_a_router(task.tag.phase, parameters)
        case Carry(target=target):
            return [(EnvelopeKind.REPAIRED, [target])]
    return []


def _due_with_an_answer(order: Answer, phase: Phase, parameters: Parameters) -> Due:
    plan = order.plan
    due: Due = [
        (EnvelopeKind.ANSWER, plan.group_teams[order.group]),
        (EnvelopeKind.PAD, range(parameters.N)),
    ]
    if parameters.A > 0:
        # Where dealers are teams, each client makes its own masks and sends them to the teams.
        due += [(EnvelopeKind.MASK, team) for team in plan.dealers]
    if phase is Phase.UNION and plan.early_queries:
        due += [(EnvelopeKind.QUERY, team) for team in plan.dealers]
    if phase is Phase.WRITE:
        due += steps_of(plan.bounds).due_with_a_write(plan)
    return due


def _due_from_a_router(phase: Phase, parameters: Parameters) -> Due:
    databases = range(parameters.N)
    due: Due = [(EnvelopeKind.ROUTED, databases)]
    if phase is Phase.WRITE:
        due += [(EnvelopeKind.SHARE, [database]) for database in databases]
    return due
