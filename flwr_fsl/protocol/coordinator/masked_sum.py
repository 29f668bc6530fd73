"""One attempt at a routed masked sum, as the coordinator runs it. Every phase is one of these.

1. Deal. Each dealer gives each client a mask. Readers send their shares along.
2. Answer. Each client sends its masked vector to its group's database, and a part of the pad.
3. Close. The set S of those who answered is fixed. Each group's database sends its router the
   padded sum, and the dealers send the routers masks that cancel those of S.
4. Route. Each router adds what it got and passes it on, as shares if it is a write.
5. Open. Each database adds the routers' messages and takes off the pads.

A `RetryError` ends the attempt with nothing written, and its masks are never used again. From
step 4 on the sum can be formed, and another attempt could give away the difference. So trouble
there first raises `UnfinishedError`, after which `run` goes on where it was.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from flwr_fsl.coding.field import Symbols
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.coordinator import retrieval
from flwr_fsl.protocol.coordinator.answers import Answers
from flwr_fsl.protocol.coordinator.attempt import Attempt
from flwr_fsl.protocol.coordinator.exposure import Exposure
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.outcomes import (
    first_problem,
    succeeded,
    unheard,
)
from flwr_fsl.protocol.coordinator.retries import RetryError, UnfinishedError
from flwr_fsl.protocol.coordinator.routers import Routers
from flwr_fsl.protocol.coordinator.scheduler import Flow
from flwr_fsl.protocol.messages import (
    Check,
    Close,
    Cohort,
    Deal,
    EnvelopeKind,
    Open,
    Opened,
    Phase,
    Route,
    Seed,
    Task,
    database_address,
)
from flwr_fsl.protocol.unions.kinds import union_of

log = logging.getLogger("flwr.fsl")

_ROUTER_TRIES = 6
_FINISH_TRIES = 6
_SEEDERS = 3
_FOR_CLOSING = (
    EnvelopeKind.ANSWER,
    EnvelopeKind.PAD,
    EnvelopeKind.MASK,
    EnvelopeKind.POINTS,
    EnvelopeKind.ROOT,
)


@dataclass
class Sum:
    opened: Opened
    clients: list[str]  # S
    databases: list[int]  # those that opened it

    @property
    def tally(self) -> Symbols:
        data = self.opened.tally.data
        return tally.FIELD.parse(data, len(data) // tally.FIELD.dtype.itemsize)


class MaskedSum(Attempt):
    @cached_property
    def _exposure(self) -> Exposure | None:
        # A weighing holds only example counts, which the totals show anyway.
        if self.tag.phase is Phase.WEIGH or self.plan.weights.void:
            return None
        return Exposure(
            self.roster.journal, self.tag.round, self.tag.phase, self.parameters.min_clients
        )

    def run(self, may_ask: Callable[[], bool] = lambda: True) -> Flow[Sum]:
        """The clients are not asked for their answers before `may_ask` says so."""
        if not self.unfinished:
            yield from self._deal()
            while not may_ask():
                yield {}
            self._groups = yield from Answers(self, self._exposure).gather()
            self._members = [client for group in self._groups for client in group]
            self._routers = Routers(self._groups, self.tag.round, self.participants.unfit)
            yield from self._close(self._routers.pending, self.plan.databases)
            if self._exposure:
                self._exposure.record(self._members)
            self.unfinished, self._setbacks = True, 0
        try:
            yield from self._route()
            result = yield from self._open()
        except RetryError as error:
            self._setbacks += 1
            self.unfinished &= self._setbacks < _FINISH_TRIES
            if self.unfinished:
                raise UnfinishedError(str(error), wait=True) from None
            raise
        # The round may be kept for a while yet, and the mail is most of its memory.
        self.unfinished, self.mail = False, Mail()
        return result

    def _deal(self) -> Flow[None]:
        seeder = ""
        union = self.tag.phase is Phase.UNION
        if union and self.parameters.A and union_of(self.roster.setup, self.plan).multipliers:
            seeder = yield from self._seed()
        retrieving = self.plan.bounds and self.plan.reading
        if retrieving and retrieving.gaps:
            raise RetryError(
                f"own rows need {self.parameters.readers} up-to-date databases", wait=True
            )
        # Those without a seat get a bare check, which is how a database's return is noticed.
        order = Deal(self.plan, tuple(self.clients), seeder)
        outcomes = yield {
            address: Task(self.tag, order, self.mail.to(address, EnvelopeKind.FACTOR, of=[seeder]))
            if database in self.plan.databases
            else Task(self.tag, Check())
            for database in self.roster.everyone
            for address in [database_address(database)]
        }
        self.leave_out(unheard(outcomes, self.parameters.A, [seeder]) if seeder else [])
        readers = self.plan.reading.asked if self.plan.reading else ()
        self.accept(
            outcomes, {*self.dealers, *self.holders(range(len(self.plan.group_teams))), *readers}
        )
        if retrieving:
            retrieval.check_readers(self, outcomes)

    def _seed(self) -> Flow[str]:
        """Have a client make the multipliers that each team will deal."""
        for asked in self.clients[:_SEEDERS], self.clients[_SEEDERS:]:
            outcomes = yield {client: Task(self.tag, Seed(self.plan)) for client in asked}
            if willing := succeeded(outcomes):
                self.mail.collect(willing)
                return next(iter(willing))
        raise self.too_few(0, outcomes)

    def _close(self, routers: dict[int, str], others: Iterable[int] = ()) -> Flow[None]:
        # Only the mail of S is passed on, so a late answer reaches no database.
        order = Close(self.plan, self._groups, dict(routers))
        seated = self.dealers | self.holders(routers)
        outcomes = yield {
            address: Task(
                self.tag,
                order,
                self.mail.to(address, *_FOR_CLOSING, of=self._members),
            )
            for address in map(database_address, sorted(seated.union(others)))
            if address not in self.lost
        }
        self.leave_out(unheard(outcomes | self.lost, self.parameters.A, self._members))
        self.accept(outcomes, seated)

    def _route(self) -> Flow[None]:
        routers, cohort = self._routers, Cohort.of(self._groups)
        for _ in range(_ROUTER_TRIES):
            tasks = {}
            for group, router in routers.to_ask().items():
                order = Route(self.plan, group, cohort)
                adds_rows = order.first and self.tag.phase is Phase.WRITE
                inbox = self.mail.to(
                    router, EnvelopeKind.SUM, EnvelopeKind.CLOSING, *[EnvelopeKind.READ] * adds_rows
                )
                tasks[router] = Task(self.tag, order, inbox)
            self.participants.routers.update(tasks)
            outcomes = (yield tasks) if tasks else {}
            self.mail.collect(succeeded(outcomes))
            routers.succeeded(succeeded(outcomes))
            if not routers.pending:
                return
            self.roster.events.router_replacements += len(routers.pending)
            successors = routers.successors()
            yield from self._close(successors)
            routers.pending = successors
        raise RetryError(f"a group's routers all failed ({first_problem(outcomes)})")

    def _open(self) -> Flow[Sum]:
        routers = self._routers.done
        order = Open(self.plan, self._groups, dict(routers))
        databases = self.roster.everyone if self._setbacks else self.plan.databases
        outcomes = yield {
            address: Task(
                self.tag,
                order,
                self.mail.to(address, EnvelopeKind.ROUTED, EnvelopeKind.SHARE, of=routers.values())
                + self.mail.to(address, EnvelopeKind.PAD, of=self._members),
            )
            for address in map(database_address, databases)
        }
        for router in unheard(outcomes, self.parameters.A, self._members):
            log.warning("What %s sent in round %d is unusable", router, self.tag.round)
            self._routers.unheard(router)
        opened = succeeded(outcomes)
        votes = {d: opened[a].opened for d in databases if (a := database_address(d)) in opened}
        counted = Counter(vote for vote in votes.values() if vote).most_common(1)
        if not counted or counted[0][1] <= self.parameters.A:
            if len(votes) >= self.parameters.team_size:
                raise RunStoppedError(
                    f"The databases disagree on a sum beyond what A={self.parameters.A} can "
                    "correct. This round was not written. Replace the faulty ones, then resume."
                )
            raise RetryError(f"too few databases opened the sum ({first_problem(outcomes)})")
        result = Sum(counted[0][0], self._members, list(votes))
        self.roster.name_liars(d for d, vote in votes.items() if vote != result.opened)
        if result.opened.staged:
            current = sum(map(self.roster.is_current, votes))
            if current < self.parameters.readers:
                raise RetryError(
                    f"{self.parameters.readers} up-to-date databases must stage a write, but "
                    f"{current} did ({first_problem(outcomes)})"
                )
        return result
