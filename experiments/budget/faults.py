"""Outages and faulty clients for a `PaidRun`."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from msgspec.structs import replace

from experiments.budget.paid_run import Fault
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    EnvelopeKind,
    Inspect,
    Outcome,
    Problem,
    ProblemKind,
    Query,
    Reply,
    Request,
    Route,
    Task,
)


def is_paid(task: Task) -> bool:
    plan = getattr(task.order, "plan", None)
    return plan is not None and plan.noise is not None


@dataclass
class Outage:
    """Some parties cannot be reached, from the first paid request that `begins` picks.

    It thus strikes when a rehearsal has just worked, and lasts for `length` requests to them.
    """

    parties: Collection[str]
    begins: Callable[[Task], bool]
    length: float = float("inf")
    order: type = object  # only requests with this order are lost
    loses_replies: bool = False  # whether the parties do their tasks, and their replies are lost
    paid_only: bool = False  # whether rehearsals are spared
    begun: bool = False

    @property
    def is_on(self) -> bool:
        return self.begun and self.length > 0

    def __call__(self, party: str, request: Request, deliver) -> Reply | None:
        (task,) = request.tasks
        if is_paid(task) and self.begins(task):
            self.begun = True
        spared = self.paid_only and not is_paid(task)
        if spared or not (
            self.is_on and party in self.parties and isinstance(task.order, self.order)
        ):
            return deliver(request)
        self.length -= 1
        if self.loses_replies:
            deliver(request)
        return None


def _emptied(*kinds: EnvelopeKind) -> Callable[[Reply], Reply]:
    def change(reply: Reply) -> Reply:
        (outcome,) = reply.outcomes
        outbox = tuple(
            replace(envelope, body=Blob()) if envelope.kind in kinds else envelope
            for envelope in outcome.outbox
        )
        return Reply((replace(outcome, outbox=outbox),))

    return change


def _says(kind: ProblemKind) -> Callable[[Reply], Reply]:
    return lambda _: Reply((Outcome(problem=Problem(kind, "so it says")),))


# For each habit of a faulty client: the order that it gets wrong, and what becomes of its reply.
HABITS = {
    "an empty answer": (Answer, _emptied(EnvelopeKind.ANSWER)),
    "an empty pad": (Answer, _emptied(EnvelopeKind.PAD)),
    "empty masks and keys": (
        Answer,
        _emptied(EnvelopeKind.MASK, EnvelopeKind.ROOT, EnvelopeKind.POINTS, EnvelopeKind.PARTS),
    ),
    "no envelopes": (Answer, lambda _: Reply((Outcome(),))),
    "silence": (Answer, lambda _: None),
    "says it lacks mail": (Answer, _says(ProblemKind.UNDECIDED)),
    "says it failed": (Answer, _says(ProblemKind.FAILED)),
    "an empty query": (Query, _emptied(EnvelopeKind.QUERY)),
    "routes rubbish": (Route, _emptied(EnvelopeKind.ROUTED)),
    "never routes": (Route, lambda _: None),
}


def faulty_client(client: str, habit: str, paid_only: bool = False) -> Fault:
    """With `paid_only`, it behaves in rehearsals."""
    order, change = HABITS[habit]

    def fault(party: str, request: Request, deliver) -> Reply | None:
        reply = deliver(request)
        (task,) = request.tasks
        if reply is None or party != client or not isinstance(task.order, order):
            return reply
        if paid_only and not is_paid(task):
            return reply
        return change(reply)

    return fault


def unreadable_for(client: str, database: str) -> Fault:
    """One database cannot open what a client sends with its answers, though the others can."""

    def fault(party: str, request: Request, deliver) -> Reply | None:
        (task,) = request.tasks
        if party == database and hasattr(task.order, "groups"):
            inbox = tuple(
                envelope
                for envelope in task.inbox
                if envelope.sender != client or envelope.kind is not EnvelopeKind.PAD
            )
            request = replace(request, tasks=(replace(task, inbox=inbox),))
        return deliver(request)

    return fault


def false_complaint(database: str, client: str, order: type) -> Fault:
    """A lying database says, at each paid step with this order, that a client is unusable."""

    def fault(party: str, request: Request, deliver) -> Reply | None:
        reply = deliver(request)
        (task,) = request.tasks
        if party != database or not isinstance(task.order, order) or not is_paid(task):
            return reply
        return replace(reply, outcomes=(replace(reply.outcomes[0], silent=(client,)),))

    return fault


def no_inspection(party: str, request: Request, deliver) -> Reply | None:
    """For a control: the databases find no fault with any answer until they close."""
    (task,) = request.tasks
    return Reply((Outcome(),)) if isinstance(task.order, Inspect) else deliver(request)
