"""What the coordinator can tell from the outcomes of one step, without opening an envelope."""

from collections import Counter
from collections.abc import Generator, Sequence
from typing import TypeAlias, TypeVar

from flwr_fsl.protocol.messages import Outcome, Problem, ProblemKind, Task

T = TypeVar("T")

# By party. One that did not reply is missing.
Outcomes: TypeAlias = dict[str, Outcome]
# A flow is a generator. It yields the tasks of one step by party, and is sent their outcomes.
Flow: TypeAlias = Generator[dict[str, Task], Outcomes, T]

# This stands for the outcome of a client whose envelopes cannot be used.
UNUSABLE = Outcome(problem=Problem(ProblemKind.REJECTED, "what it sent is unusable"))


def succeeded(outcomes: Outcomes) -> Outcomes:
    return {party: outcome for party, outcome in outcomes.items() if not outcome.problem}


def having(outcomes: Outcomes, *kinds: ProblemKind) -> Outcomes:
    """The outcomes with a problem of one of these kinds."""
    return {
        party: outcome
        for party, outcome in outcomes.items()
        if outcome.problem and outcome.problem.kind in kinds
    }


def bad_updates(outcomes: Outcomes) -> Outcomes:
    """The outcomes of the clients that were there, and whose own work is unusable."""
    return having(outcomes, ProblemKind.REJECTED, ProblemKind.MISTAKE)


def first_problem(outcomes: Outcomes) -> str:
    """One party's problem in words, as an example for a message."""
    for party, outcome in sorted(outcomes.items()):
        if outcome.problem:
            return f"{party}: {outcome.problem.text}"
    return "no reply"


def unheard(outcomes: Outcomes, liars: int, clients: Sequence[str]) -> list[str]:
    """The clients whose envelopes more than A databases could not use.

    At most A databases lie, so one of those complaints is true. A database that hears none of
    several clients is itself at fault, as with a wrong key, and its complaints do not count.
    """
    complaints = Counter[str]()
    for outcome in outcomes.values():
        if not hears_nobody(outcome, clients):
            complaints.update(set(outcome.silent))
    return [client for client in clients if complaints[client] > liars]


def hears_nobody(outcome: Outcome, clients: Sequence[str]) -> bool:
    """Whether a database has had several clients' envelopes, and could use none of them."""
    return len(clients) > 1 and set(clients) <= set(outcome.silent)
