"""A network that loses messages and stores."""

import random
from collections import Counter
from collections.abc import Callable, Mapping
from enum import Enum, auto

from msgspec.structs import replace

from flwr_fsl.experiment.config.fault_settings import Faults
from flwr_fsl.protocol.coordinator.scheduler import Exchange, Network, by_side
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
    Tag,
    Task,
    database_index,
)

_NO_REPLY = Outcome(problem=Problem(ProblemKind.FAILED, "no reply"))
_DATABASE_STEPS = 3  # deal, close and open


class _Fate(Enum):
    """What becomes of one task for a client."""

    DONE = auto()
    LOST = auto()  # The client never gets it.
    LATE = auto()  # The client does it, but its outcome misses the exchange.


class FaultyNetwork:
    """Loses messages of another network.

    In each round, a client or database fails with its probability, at a random step. When the
    round has to start again for want of it, it is still away with that same probability.

    `label` gives a client a name that is the same in every run, as its address need not be.
    `destroy` deletes the store of the database with that index.
    """

    def __init__(
        self,
        inner: Network,
        faults: Faults,
        seed: int,
        label: Callable[[str], object],
        destroy: Callable[[int], None],
    ) -> None:
        self._inner = inner
        self._faults = faults
        self._seed = seed
        self._label = label
        self._destroy = destroy
        self._exchanges = 0  # A pause counts as one too.

        # The next exchange reports these clients as late.
        self._late_clients: list[str] = []
        # This counts, by round, the exchanges in which fewer than `min_clients` answered.
        self._shortages: Counter[int] = Counter()

        # These follow the databases through a round.
        self._round: int | None = None
        self._step = 0
        self._databases_away: set[int] = set()
        # A store is destroyed in this round, or as soon after it as is safe.
        self._destruction_round = faults.destroy_database_at

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        self._exchanges += 1
        late_before = self._late_clients
        self._late_clients = []
        if not requests:
            return Exchange(late=late_before)
        for_clients, for_databases = by_side(requests)
        result = Exchange()
        if for_clients:
            result = self._exchange_with_clients(for_clients)
        if for_databases:
            result = result.joined(self._exchange_with_databases(for_databases))
        result.late += late_before
        return result

    def pause(self, seconds: float) -> None:
        """Give the databases that are away a chance to return."""
        dropout = self._faults.database_dropout
        self._databases_away = {
            database
            for database in self._databases_away
            if self._draw("stay", self._exchanges, database) < dropout
        }
        self._exchanges += 1
        if dropout > 0 or self._shortages:
            # Injected faults pass by a new draw, so no real time needs to go by.
            seconds = 0
        self._inner.pause(seconds)

    def _draw(self, *key: object) -> float:
        """A uniform number from 0 to 1 that depends only on the seed and this key."""
        return random.Random(repr((self._seed, *key))).random()

    def _exchange_with_clients(self, requests: Mapping[str, Request]) -> Exchange:
        fates: dict[str, list[_Fate]] = {}
        delivered = {}
        for client, request in requests.items():
            fates[client] = [self._fate(client, task) for task in request.tasks]
            fated_tasks = zip(request.tasks, fates[client], strict=True)
            tasks = tuple(task for task, fate in fated_tasks if fate is not _Fate.LOST)
            if tasks:
                delivered[client] = replace(request, tasks=tasks)

        result = self._inner.exchange(delivered)
        for client, reply in list(result.replies.items()):
            if _Fate.LATE in fates[client]:
                self._late_clients.append(client)
            if _Fate.DONE not in fates[client]:
                del result.replies[client]
            elif not reply.problem:
                result.replies[client] = _reply_as_heard(reply, fates[client])

        self._count_shortages(requests, fates)
        return result

    def _count_shortages(
        self, requests: Mapping[str, Request], fates: Mapping[str, list[_Fate]]
    ) -> None:
        answer_fates_by_round: dict[int, list[_Fate]] = {}
        for client, request in requests.items():
            for task, fate in zip(request.tasks, fates[client], strict=True):
                if isinstance(task.order, Answer):
                    answer_fates_by_round.setdefault(task.tag.round, []).append(fate)

        min_clients = next(iter(requests.values())).setup.parameters.min_clients
        for round, answer_fates in answer_fates_by_round.items():
            if answer_fates.count(_Fate.DONE) < min_clients:
                self._shortages[round] += 1

    def _fate(self, client: str, task: Task) -> _Fate:
        label = self._label(client)
        if isinstance(task.order, Query):
            # Only own rows has queries, and both transfers must lose the same clients.
            return _Fate.DONE
        if isinstance(task.order, Answer | Read):
            return self._fate_of_answer(label, task.tag)
        # The other orders, such as routing and carrying a repair, go to a few chosen clients.
        if self._draw("route", self._exchanges, label) < self._faults.router_dropout:
            return _Fate.LOST
        return _Fate.DONE

    def _fate_of_answer(self, label: object, tag: Tag) -> _Fate:
        """This is drawn by round and not by exchange, so that a resumed run has the same faults."""
        if tag.phase is Phase.EVALUATE:
            return _Fate.DONE
        # Each shortage in a round gives the client one more draw by which to return.
        tries = range(1 + self._shortages[tag.round])

        def fails_every_try(fault: str, chance: float) -> bool:
            return all(self._draw(fault, tag.round, label, number) < chance for number in tries)

        if fails_every_try("lost", self._faults.client_dropout):
            fate = _Fate.LOST
        elif fails_every_try("late", self._faults.late):
            fate = _Fate.LATE
        else:
            return _Fate.DONE

        # Half of the failures come in the union, and the others in the round's later phases.
        fails_in_union = self._draw("when", tag.round, label) < 0.5
        is_union = tag.phase is Phase.UNION
        return fate if fails_in_union == is_union else _Fate.DONE

    def _exchange_with_databases(self, requests: Mapping[str, Request]) -> Exchange:
        first_request = next(iter(requests.values()))
        # Round 0 stores the initial model, and no database drops out of it.
        round = first_request.head.round + 1 if first_request.head else 0
        if round != self._round:
            self._begin_round(round)
        if round > 0:
            for database in range(first_request.setup.parameters.N):
                if self._drops_out_now(database, round):
                    self._databases_away.add(database)
        self._step += 1

        delivered = {
            party: request
            for party, request in requests.items()
            if database_index(party) not in self._databases_away
        }
        result = self._inner.exchange(delivered)

        destruction_is_due = self._destruction_round and round >= self._destruction_round
        if destruction_is_due and isinstance(first_request.tasks[0].order, Deal | Check):
            self._destroy_one_if_safe(first_request, result)
        return result

    def _begin_round(self, round: int) -> None:
        is_first_seen = self._round is None
        if is_first_seen and self._destruction_round and round > self._destruction_round:
            # The store was destroyed before the run was resumed.
            self._destruction_round = None
        self._round = round
        self._step = 0
        self._databases_away = set()

    def _drops_out_now(self, database: int, round: int) -> bool:
        if self._draw("away", round, database) >= self._faults.database_dropout:
            return False
        return int(self._draw("step", round, database) * _DATABASE_STEPS) == self._step

    def _destroy_one_if_safe(self, request: Request, result: Exchange) -> None:
        """Destroy an honest database's store, if enough others are up to date to rebuild it."""
        parameters = request.setup.parameters
        up_to_date = {
            database_index(party)
            for party, reply in result.replies.items()
            if reply.status and reply.status.whole == request.head
        }
        liars = self._faults.lying(parameters, self._seed)
        candidates = [
            database
            for database in range(parameters.N)
            if database not in liars and len(up_to_date - {database}) >= parameters.readers
        ]
        if candidates:
            self._destroy(candidates[int(self._draw("victim") * len(candidates))])
            self._destruction_round = None


def _reply_as_heard(reply: Reply, fates: list[_Fate]) -> Reply:
    """A reply with an outcome for every task, from one that lacks those of the lost tasks."""
    delivered_outcomes = iter(reply.outcomes)
    outcomes = []
    for fate in fates:
        if fate is _Fate.LOST:
            outcomes.append(_NO_REPLY)
            continue
        outcome = next(delivered_outcomes)
        outcomes.append(_NO_REPLY if fate is _Fate.LATE else outcome)
    return Reply(tuple(outcomes))
