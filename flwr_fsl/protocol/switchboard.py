"""Runs flows over a network, letting several share each exchange.

A *flow* is a generator. It yields the tasks of one step by party, and is sent the outcomes of
those that replied. An exchange is the costly unit in Flower, so flows at a step for the same
side (clients or databases) travel in the same messages.
"""

from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, TypeVar

import msgspec

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.messages import (
    Envelope,
    Outcome,
    Phase,
    Reply,
    Request,
    Step,
    Tag,
    Task,
    Trouble,
    database_index,
)
from flwr_fsl.protocol.roster import Roster

T = TypeVar("T")
Outcomes: TypeAlias = dict[str, Outcome]
Flow: TypeAlias = Generator[dict[str, Task], Outcomes, T]


@dataclass
class Exchange:
    replies: dict[str, Reply] = field(default_factory=dict)
    garbled: list[str] = field(default_factory=list)  # replied with something that is no Reply
    late: list[str] = field(default_factory=list)  # replied to an earlier exchange; discarded


class Network(Protocol):
    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        """Send one request to each party, and return what came in time."""

    def pause(self, seconds: float) -> None:
        """Called before another attempt. It may wait this long for absent parties."""


class Mail:
    """The envelopes of one attempt, sorted by receiver. The coordinator opens none."""

    def __init__(self) -> None:
        self._boxes: dict[tuple[str, Step], dict[str, Envelope]] = {}

    def collect(self, outcomes: Outcomes) -> None:
        for sender, outcome in outcomes.items():
            for envelope in outcome.outbox:
                if envelope.sender == sender:
                    for receiver in envelope.receivers:
                        self._boxes.setdefault((receiver, envelope.step), {})[sender] = envelope

    def to(
        self, receiver: str, *steps: Step, of: Iterable[str] | None = None
    ) -> tuple[Envelope, ...]:
        """The receiver's envelopes of these steps, from all senders or only those named."""
        senders = None if of is None else set(of)
        return tuple(
            envelope.only_for(receiver)
            for step in steps
            for sender, envelope in self._boxes.get((receiver, step), {}).items()
            if senders is None or sender in senders
        )


def succeeded(outcomes: Outcomes) -> Outcomes:
    return {party: outcome for party, outcome in outcomes.items() if not outcome.problem}


def first_problem(outcomes: Outcomes) -> str:
    texts = (f"{party}: {o.problem.text}" for party, o in sorted(outcomes.items()) if o.problem)
    return next(texts, "no reply")


class Switchboard:
    def __init__(self, network: Network, roster: Roster, session: str) -> None:
        self.network, self.roster = network, roster
        self._session, self._attempts = session, 0
        self._absent: dict[tuple[int, str], bool] = {}  # true once known to be late

    def tag(self, round: int, phase: Phase) -> Tag:
        self._attempts += 1
        return Tag(self._session, round, phase, self._attempts)

    def absent(self, round: int, clients: Iterable[str]) -> set[str]:
        """Count clients that gave no answer, each once a round. Returns those that are new."""
        self._absent = {key: late for key, late in self._absent.items() if key[0] >= round - 1}
        new = {client for client in clients if (round, client) not in self._absent}
        self._absent |= {(round, client): False for client in new}
        self.roster.events.client_dropouts += len(new)
        return new

    def run(self, flow: Flow[T]) -> T:
        result: T = self.run_together(flow)[0]
        return result

    def run_together(self, *flows: Flow[Any]) -> list[Any]:
        results: list[Any] = [None] * len(flows)
        waiting: dict[int, dict[str, Task]] = {}
        due: dict[int, Any] = dict.fromkeys(range(len(flows)))
        while True:
            for index, outcomes in due.items():
                try:
                    waiting[index] = flows[index].send(outcomes)
                except StopIteration as stop:
                    results[index] = stop.value
            if not waiting:
                return results
            # Clients go first: a flow with a step more for them then falls in with the others.
            for_clients = [
                index
                for index, tasks in sorted(waiting.items())
                if all(database_index(party) is None for party in tasks)
            ]
            due = self._exchange(
                {index: waiting.pop(index) for index in for_clients or sorted(waiting)}
            )

    def _exchange(self, steps: dict[int, dict[str, Task]]) -> dict[int, Outcomes]:
        tasks: dict[str, dict[int, Task]] = {}
        for flow, step in steps.items():
            for party, task in step.items():
                tasks.setdefault(party, {})[flow] = task
        roster = self.roster
        exchange = self.network.exchange(
            {p: Request(roster.setup, roster.head, tuple(t.values())) for p, t in tasks.items()}
        )
        for key in [
            key for key, late in self._absent.items() if key[1] in exchange.late and not late
        ]:
            self._absent[key] = True
            roster.events.client_dropouts -= 1
            roster.events.late_answers += 1

        outcomes: dict[int, Outcomes] = {flow: {} for flow in steps}
        for party, own in tasks.items():
            reply, database = exchange.replies.get(party), database_index(party)
            if reply and reply.problem:
                reply = msgspec.structs.replace(
                    reply, outcomes=(Outcome(problem=reply.problem),) * len(own)
                )
            if party in exchange.garbled or (reply and len(reply.outcomes) != len(own)):
                if database is not None:
                    roster.garbled(database)
                continue
            if database is not None:
                roster.heard(database, reply)
            for flow, outcome in zip(own, reply.outcomes if reply else (), strict=False):
                outcomes[flow][party] = outcome
                if database is None:
                    self._heed(party, outcome)
        return outcomes

    def _heed(self, client: str, outcome: Outcome) -> None:
        """Only clients may name a liar or stop the run: they follow the protocol."""
        if outcome.problem and outcome.problem.kind is Trouble.FATAL:
            raise RunStoppedError(
                f"This round was not written. From {client}: {outcome.problem.text}."
            )
        self.roster.name_liars(outcome.outvoted)
