"""What the coordinator can tell from the outcomes of one step, without opening an envelope."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from flwr_fsl.protocol.messages import (
    Answer,
    Carry,
    EnvelopeKind,
    Outcome,
    Phase,
    ProblemKind,
    Query,
    Route,
    Seed,
    Task,
    database_address,
)
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.transfers.tables import all_dealers

Outcomes: TypeAlias = dict[str, Outcome]


def succeeded(outcomes: Outcomes) -> Outcomes:
    return {party: outcome for party, outcome in outcomes.items() if not outcome.problem}


def having(outcomes: Outcomes, *kinds: ProblemKind) -> Outcomes:
    return {party: o for party, o in outcomes.items() if o.problem and o.problem.kind in kinds}


def first_problem(outcomes: Outcomes) -> str:
    texts = (f"{party}: {o.problem.text}" for party, o in sorted(outcomes.items()) if o.problem)
    return next(texts, "no reply")


def unheard(outcomes: Outcomes, liars: int, clients: Sequence[str]) -> list[str]:
    """The clients whose envelopes more than A databases missed: not all of those can lie.

    A database that hears none of several clients is itself at fault, as with a wrong key.
    """
    everyone = set(clients)
    missed = (set(outcome.silent) for outcome in outcomes.values())
    complaints = Counter(c for some in missed if len(clients) < 2 or everyone - some for c in some)
    return [client for client in clients if complaints[client] > liars]


def is_well_formed(client: str, task: Task, outcome: Outcome, parameters: Parameters) -> bool:
    """Whether a client sent just the envelopes that its order calls for.

    What several databases must all get is one envelope, which reads the same to each. A client
    that gave each its own could set honest databases against one another.
    """
    if any(database >= parameters.N for database in outcome.outvoted):
        return False
    sent = [(e.kind, e.sender, e.receivers) for e in outcome.outbox]
    due = [
        (step, client, tuple(map(database_address, databases)))
        for step, databases in _due(task, parameters)
    ]
    return bool(outcome.problem) or sorted(sent) == sorted(due)


def _due(task: Task, parameters: Parameters) -> list[tuple[EnvelopeKind, Iterable[int]]]:
    everyone = range(parameters.N)
    match task.order:
        case Seed(plan):
            return [(EnvelopeKind.FACTOR, team) for team in plan.dealers]
        case Query(plan):
            return [(EnvelopeKind.QUERY, team) for team in plan.dealers]
        case Answer(plan, group):
            masks = [(EnvelopeKind.MASK, team) for team in plan.dealers if parameters.A]
            if plan.bounds and task.tag.phase is Phase.WRITE:
                masks += [
                    (EnvelopeKind.POINTS, tuple(all_dealers(plan))),
                    *((EnvelopeKind.ROOT, t) for t in plan.dealers),
                ]
            return [
                *masks,
                (EnvelopeKind.ANSWER, plan.group_teams[group]),
                (EnvelopeKind.PAD, everyone),
            ]
        case Route():
            shares = [(EnvelopeKind.SHARE, [d]) for d in everyone if task.tag.phase is Phase.WRITE]
            return [(EnvelopeKind.ROUTED, everyone), *shares]
        case Carry(target):
            return [(EnvelopeKind.REPAIRED, [target])]
    return []
