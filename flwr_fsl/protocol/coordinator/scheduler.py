"""Runs flows over a network, letting several share each exchange.

A *flow* is a generator. It yields the tasks of one step by party, and is sent the outcomes of
those that replied. An exchange is the costly unit in Flower, so flows at a step for the same
side (clients or databases) travel in the same messages. A flow that yields no task waits for the
others' next exchange.
"""

import logging
from collections.abc import Collection, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, TypeVar

import msgspec

from flwr_fsl.protocol.coordinator.complaints import Complaints
from flwr_fsl.protocol.coordinator.outcomes import Outcomes, having, is_well_formed
from flwr_fsl.protocol.coordinator.roster import DatabaseRoster
from flwr_fsl.protocol.messages import (
    Outcome,
    Phase,
    Problem,
    ProblemKind,
    Reply,
    Request,
    Tag,
    Task,
    database_index,
)

log = logging.getLogger("flwr.fsl")

T = TypeVar("T")
Flow: TypeAlias = Generator[dict[str, Task], Outcomes, T]

_UNUSABLE = Outcome(problem=Problem(ProblemKind.REJECTED, "what it sent is unusable"))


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


class Scheduler:
    def __init__(self, network: Network, roster: DatabaseRoster, session: str) -> None:
        self.network, self.roster = network, roster
        self._session, self._attempts = session, 0
        self._complaints = Complaints(roster)
        self._absent: dict[tuple[int, str], bool] = {}  # true once known to be late

    def tag(self, round: int, phase: Phase) -> Tag:
        self._attempts += 1
        return Tag(self._session, round, phase, self._attempts)

    def storage_tag(self) -> Tag:
        return self.tag(self.roster.head.round if self.roster.head else 0, Phase.STORAGE)

    def report_absent(self, round: int, clients: Collection[str], outcomes: Outcomes) -> None:
        """Count clients that gave no answer, each once a round, and say why where they did."""
        self._absent = {key: late for key, late in self._absent.items() if key[0] >= round - 1}
        rejected = having(outcomes, ProblemKind.REJECTED, ProblemKind.MISTAKE)
        for client in sorted(c for c in clients if (round, c) not in self._absent):
            self._absent[round, client] = False
            self.roster.events.client_dropouts += 1
            self.roster.events.rejected_updates += client in rejected
            if client in outcomes and (problem := outcomes[client].problem):
                log.warning("Round %d leaves out %s: %s", round, client, problem.text)

    def report_unusable(self, round: int, clients: Collection[str]) -> None:
        self.report_absent(round, clients, dict.fromkeys(clients, _UNUSABLE))

    def ask(self, tasks: dict[str, Task]) -> Outcomes:
        """One step by itself."""
        return self._exchange({0: tasks})[0]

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
                if tasks and all(database_index(party) is None for party in tasks)
            ]
            chosen = [
                i for i in sorted(waiting) if i in for_clients or not (for_clients and waiting[i])
            ]
            due = self._exchange({index: waiting.pop(index) for index in chosen})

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
            found = self._outcomes(party, list(own.values()), exchange)
            for flow, outcome in zip(own, found, strict=False):
                outcomes[flow][party] = outcome
        for flow, step in steps.items():
            if clients := {p: o for p, o in outcomes[flow].items() if database_index(p) is None}:
                self._complaints.hear(next(iter(step.values())).tag.round, clients)
        return outcomes

    def _outcomes(self, party: str, tasks: list[Task], exchange: Exchange) -> list[Outcome]:
        """One for each task, or none if the party did not reply."""
        reply, database = exchange.replies.get(party), database_index(party)
        if reply and reply.problem:
            refusals = (Outcome(problem=reply.problem),) * len(tasks)
            reply = msgspec.structs.replace(reply, outcomes=refusals)
        garbled = party in exchange.garbled or (reply and len(reply.outcomes) != len(tasks))
        if database is not None:
            if garbled:
                self.roster.garbled(database)
                return []
            self.roster.heard(database, reply)
            return list(reply.outcomes) if reply else []
        if garbled:
            return [_UNUSABLE] * len(tasks)
        return [
            outcome if is_well_formed(party, task, outcome, self.roster.parameters) else _UNUSABLE
            for task, outcome in zip(tasks, reply.outcomes if reply else (), strict=False)
        ]
