"""A network that loses messages and stores."""

import random
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Literal

from msgspec.structs import replace

from flwr_fsl.experiment.config.fault_settings import Faults
from flwr_fsl.protocol.coordinator.scheduler import Exchange, Network
from flwr_fsl.protocol.messages import (
    Answer,
    Check,
    Deal,
    Outcome,
    Phase,
    Problem,
    ProblemKind,
    Query,
    Read,
    Reply,
    Request,
    Task,
    database_index,
)

_LOST = Outcome(problem=Problem(ProblemKind.FAILED, "no reply"))
_DATABASE_STEPS = 3  # deal, close and open


class FaultyNetwork:
    """Loses messages of another network.

    In each round, a client or database fails with its probability, at a random step. When the
    round has to start again for want of it, it is still away with that same probability.
    """

    def __init__(
        self,
        inner: Network,
        faults: Faults,
        seed: int,
        label: Callable[[str], object],
        destroy: Callable[[int], None],
    ) -> None:
        self._inner, self._faults, self._seed = inner, faults, seed
        self._label, self._destroy = label, destroy
        self._late: list[str] = []
        self._shortages: Counter[int] = Counter()
        self._round, self._step, self._exchanges = -1, 0, 0
        self._away: set[int] = set()
        self._doom = faults.destroy_database_at

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        self._exchanges += 1
        late, self._late = self._late, []
        if not requests:
            return Exchange(late=late)
        for_databases = any(database_index(party) is not None for party in requests)
        result = (self._databases if for_databases else self._clients)(requests)
        result.late += late
        return result

    def pause(self, seconds: float) -> None:
        chance = self._faults.database_dropout
        self._away = {d for d in self._away if self._draw("stay", self._exchanges, d) < chance}
        self._exchanges += 1
        injected = chance or self._shortages
        self._inner.pause(0 if injected else seconds)

    def _draw(self, *key: object) -> float:
        return random.Random(repr((self._seed, *key))).random()

    def _clients(self, requests: Mapping[str, Request]) -> Exchange:
        fates = {
            c: [self._fate(c, task) for task in request.tasks] for c, request in requests.items()
        }
        delivered = {
            client: replace(request, tasks=tasks)
            for client, request in requests.items()
            if (
                tasks := tuple(
                    t
                    for t, fate in zip(request.tasks, fates[client], strict=True)
                    if fate != "lost"
                )
            )
        }
        result = self._inner.exchange(delivered)
        for client, reply in list(result.replies.items()):
            if "late" in fates[client]:
                self._late.append(client)
            if None not in fates[client]:
                del result.replies[client]
            elif not reply.problem:
                done = iter(reply.outcomes)
                outcomes = [_LOST if fate == "lost" else next(done) for fate in fates[client]]
                kept = (
                    _LOST if fate else o for o, fate in zip(outcomes, fates[client], strict=True)
                )
                result.replies[client] = Reply(tuple(kept))

        answers: Counter[int] = Counter()
        for client, request in requests.items():
            for task, fate in zip(request.tasks, fates[client], strict=True):
                if isinstance(task.order, Answer):
                    answers[task.tag.round] += fate is None
        for request in list(requests.values())[:1]:
            fewest = request.setup.parameters.min_clients
            self._shortages.update(round for round, count in answers.items() if count < fewest)
        return result

    def _fate(self, client: str, task: Task) -> Literal["lost", "late"] | None:
        """By the task's own round and the client's label, so that a resumed run has the same."""
        faults, tag, who = self._faults, task.tag, self._label(client)
        if isinstance(task.order, Query):
            return None  # So that both transfers lose the same clients.
        if not isinstance(task.order, Answer | Read):
            return (
                "lost"
                if self._draw("route", self._exchanges, who) < faults.router_dropout
                else None
            )
        if tag.phase is Phase.EVALUATE:
            return None
        tries = range(1 + self._shortages[tag.round])
        lost = all(self._draw("lost", tag.round, who, n) < faults.client_dropout for n in tries)
        late = all(self._draw("late", tag.round, who, n) < faults.late for n in tries)
        if (lost or late) and (self._draw("when", tag.round, who) < 0.5) == (
            tag.phase is Phase.UNION
        ):
            return "lost" if lost else "late"
        return None

    def _databases(self, requests: Mapping[str, Request]) -> Exchange:
        request = next(iter(requests.values()))
        parameters, round = request.setup.parameters, request.head.round + 1 if request.head else 0
        if round != self._round:
            if self._round < 0 and self._doom and round > self._doom:
                self._doom = None  # It happened before the run was resumed.
            self._round, self._step, self._away = round, 0, set()
        self._away |= {
            database
            for database in range(parameters.N if round else 0)
            if self._draw("away", round, database) < self._faults.database_dropout
            and int(self._draw("step", round, database) * _DATABASE_STEPS) == self._step
        }
        self._step += 1
        result = self._inner.exchange(
            {party: r for party, r in requests.items() if database_index(party) not in self._away}
        )
        if self._doom and round >= self._doom and isinstance(request.tasks[0].order, Deal | Check):
            self._destroy_one(request, result)
        return result

    def _destroy_one(self, request: Request, result: Exchange) -> None:
        """Wait until the model can survive it: nothing outlives the loss of its last D shares."""
        parameters = request.setup.parameters
        current = {
            database_index(party)
            for party, reply in result.replies.items()
            if reply.status and reply.status.whole == request.head
        }
        liars = self._faults.lying(parameters, self._seed)
        victims = [
            database
            for database in range(parameters.N)
            if database not in liars and len(current - {database}) >= parameters.readers
        ]
        if victims:
            self._destroy(victims[int(self._draw("victim") * len(victims))])
            self._doom = None
