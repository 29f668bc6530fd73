"""Runs flows over a network, letting several share each exchange.

A *flow* is a generator. It yields the tasks of one step by party, and is sent the outcomes of
those that replied. An *exchange* is one request to each of several parties, and their replies. It
is the costly unit in Flower, so flows that are at a step for the same side, clients or databases,
travel in the same messages. A flow that yields no task waits for the others' next exchange.
A step with tasks for both sides counts as one for clients.
"""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, TypeVar

import msgspec

from flwr_fsl.protocol.coordinator.complaints import Complaints
from flwr_fsl.protocol.coordinator.outcomes import UNUSABLE, Flow, Outcomes, bad_updates
from flwr_fsl.protocol.coordinator.roster import DatabaseRoster
from flwr_fsl.protocol.coordinator.well_formed import is_well_formed
from flwr_fsl.protocol.messages import (
    Outcome,
    Phase,
    Reply,
    Request,
    Tag,
    Task,
    database_index,
)

log = logging.getLogger("flwr.fsl")

T = TypeVar("T")
# For each flow, by its number: the tasks of the step that it is at, by party.
_Steps: TypeAlias = dict[int, dict[str, Task]]

_ONLY_FLOW = 0


@dataclass
class Exchange:
    """What came back in one exchange."""

    replies: dict[str, Reply] = field(default_factory=dict)
    garbled: list[str] = field(default_factory=list)  # replied with something that is no Reply
    late: list[str] = field(default_factory=list)  # replied to an earlier exchange; discarded

    def joined(self, other: "Exchange") -> "Exchange":
        """What came back from the parties of both."""
        return Exchange(
            replies=self.replies | other.replies,
            garbled=self.garbled + other.garbled,
            late=self.late + other.late,
        )


class Network(Protocol):
    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        """Send one request to each party, and return what came in time."""

    def pause(self, seconds: float) -> None:
        """Called before another try. It may wait this long for absent parties."""


class Scheduler:
    """It also tells the roster which databases replied, and counts the clients that did not."""

    def __init__(self, network: Network, roster: DatabaseRoster, session: str) -> None:
        self.network = network
        self.roster = roster
        self._session = session
        self._attempts = 0
        self._complaints = Complaints(roster)
        # Both hold pairs of a round and a client, for the last two rounds.
        self._absent: set[tuple[int, str]] = set()
        self._dropouts: set[tuple[int, str]] = set()  # the absent that have not turned out late

    def tag(self, round: int, phase: Phase) -> Tag:
        """The name of a new attempt."""
        self._attempts += 1
        return Tag(self._session, round, phase, self._attempts)

    def storage_tag(self) -> Tag:
        head = self.roster.head
        return self.tag(head.round if head else 0, Phase.STORAGE)

    def report_absent(self, round: int, clients: Collection[str], outcomes: Outcomes) -> None:
        """Count clients that gave no answer, each once a round, and say why where they did."""
        self._absent = {(when, client) for when, client in self._absent if when >= round - 1}
        self._dropouts &= self._absent
        events = self.roster.events
        rejected = bad_updates(outcomes)
        for client in sorted(clients):
            if (round, client) in self._absent:
                continue
            self._absent.add((round, client))
            self._dropouts.add((round, client))
            events.client_dropouts += 1
            if client in rejected:
                events.rejected_updates += 1
            outcome = outcomes.get(client)
            if outcome and outcome.problem:
                log.warning("Round %d leaves out %s: %s", round, client, outcome.problem.text)

    def report_unusable(self, round: int, clients: Collection[str]) -> None:
        self.report_absent(round, clients, dict.fromkeys(clients, UNUSABLE))

    def ask(self, tasks: dict[str, Task]) -> Outcomes:
        """One step by itself."""
        return self._exchange({_ONLY_FLOW: tasks})[_ONLY_FLOW]

    def run(self, flow: Flow[T]) -> T:
        result: T = self.run_together(flow)[_ONLY_FLOW]
        return result

    def run_together(self, *flows: Flow[Any]) -> list[Any]:
        """Run the flows to their ends, and return what each returned."""
        results: list[Any] = [None] * len(flows)
        waiting: _Steps = {}
        # By flow: the outcomes to send it. A generator is started by sending it None.
        ready: Mapping[int, Any] = dict.fromkeys(range(len(flows)))
        while True:
            for index, outcomes in ready.items():
                try:
                    waiting[index] = flows[index].send(outcomes)
                except StopIteration as stop:
                    results[index] = stop.value
            if not waiting:
                return results
            steps = {index: waiting.pop(index) for index in _next_to_go(waiting)}
            ready = self._exchange(steps)

    def _exchange(self, steps: _Steps) -> dict[int, Outcomes]:
        """Send each party one request, with its tasks from all these steps."""
        by_party: dict[str, dict[int, Task]] = {}
        for flow, step in steps.items():
            for party, task in step.items():
                by_party.setdefault(party, {})[flow] = task
        setup = self.roster.setup
        head = self.roster.head
        requests = {
            party: Request(setup, head, tuple(tasks.values())) for party, tasks in by_party.items()
        }
        exchange = self.network.exchange(requests)
        self._count_late(exchange.late)

        outcomes: dict[int, Outcomes] = {flow: {} for flow in steps}
        for party, tasks in by_party.items():
            found = self._outcomes_of(party, list(tasks.values()), exchange)
            for flow, outcome in zip(tasks, found, strict=False):
                outcomes[flow][party] = outcome
        for flow, step in steps.items():
            self._hear_clients(step, outcomes[flow])
        return outcomes

    def _count_late(self, late: Collection[str]) -> None:
        """A client whose reply has come after all was no drop-out."""
        for round, client in list(self._dropouts):
            if client in late:
                self._dropouts.remove((round, client))
                self.roster.events.client_dropouts -= 1
                self.roster.events.late_answers += 1

    def _hear_clients(self, step: dict[str, Task], outcomes: Outcomes) -> None:
        of_clients = {party: outcome for party, outcome in outcomes.items() if _is_client(party)}
        if of_clients:
            any_task = next(iter(step.values()))
            self._complaints.hear(any_task.tag.round, of_clients)

    def _outcomes_of(self, party: str, tasks: list[Task], exchange: Exchange) -> list[Outcome]:
        """One outcome for each task, or none if the party did not reply."""
        reply = exchange.replies.get(party)
        if reply and reply.problem:
            # The party has refused the whole request, and so each of its tasks.
            refusals = (Outcome(problem=reply.problem),) * len(tasks)
            reply = msgspec.structs.replace(reply, outcomes=refusals)
        miscounted = reply is not None and len(reply.outcomes) != len(tasks)
        garbled = miscounted or party in exchange.garbled

        database = database_index(party)
        if database is None:
            return [UNUSABLE] * len(tasks) if garbled else self._checked(party, tasks, reply)
        if garbled:
            self.roster.garbled(database)
            return []
        self.roster.heard(database, reply)
        return list(reply.outcomes) if reply else []

    def _checked(self, client: str, tasks: list[Task], reply: Reply | None) -> list[Outcome]:
        """A client's outcomes, with `UNUSABLE` in place of each that has the wrong envelopes."""
        if reply is None:
            return []
        outcomes = []
        for task, outcome in zip(tasks, reply.outcomes, strict=True):
            if is_well_formed(client, task, outcome, self.roster.parameters):
                outcomes.append(outcome)
            else:
                outcomes.append(UNUSABLE)
        return outcomes


def _next_to_go(waiting: _Steps) -> list[int]:
    """The flows that share the next exchange.

    Clients go first, so that a flow with one more step for them then falls in with the others.
    """
    flows = sorted(waiting)
    for_databases = [
        flow for flow in flows if waiting[flow] and not any(map(_is_client, waiting[flow]))
    ]
    others = [flow for flow in flows if flow not in for_databases]
    clients_have_tasks = any(waiting[flow] for flow in others)
    return others if clients_have_tasks else flows


def by_side(requests: Mapping[str, Request]) -> tuple[dict[str, Request], dict[str, Request]]:
    """The requests for clients, and those for databases."""
    for_clients = {party: request for party, request in requests.items() if _is_client(party)}
    for_databases = {party: requests[party] for party in requests if party not in for_clients}
    return for_clients, for_databases


def _is_client(party: str) -> bool:
    return database_index(party) is None
