"""One attempt at a routed masked sum, as the coordinator runs it. Every phase is one of these.

1. Deal. Each dealer gives each client a mask. Readers send their shares along.
2. Answer. Each client sends its masked vector to its group's database, and a part of the pad.
3. Close. The set S of those who answered is fixed. Each group's database sends its router the
   padded sum, and the dealers send the routers masks that cancel those of S.
4. Route. Each router adds what it got and passes it on, as shares if it is a write.
5. Open. Each database adds the routers' messages and takes off the pads.

A step that fails raises `RetryError`, with nothing written. `RetryState` then decides whether this
attempt goes on at that step, or a new one begins.
"""

import logging
import weakref
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto

from flwr_fsl.coding.field import Symbols
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.coordinator.answers import Answers
from flwr_fsl.protocol.coordinator.attempt import Attempt, Terms
from flwr_fsl.protocol.coordinator.outcomes import (
    Flow,
    Outcomes,
    first_problem,
    succeeded,
    unheard,
)
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.coordinator.routers import Routers
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.messages import (
    Check,
    Close,
    Cohort,
    Deal,
    EnvelopeKind,
    Groups,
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
_SEEDERS = 3  # so many clients are asked first to draw the multipliers


@dataclass
class Sum:
    """What a finished attempt gives."""

    opened: Opened
    clients: list[str]  # S
    databases: list[int]  # those that opened it
    planned: set[int]  # the databases that were given a part in it
    reliable: set[int]  # those of them that failed at no step

    @property
    def tally(self) -> Symbols:
        data = self.opened.tally.data
        return tally.FIELD.parse(data, len(data) // tally.FIELD.dtype.itemsize)


class Step(Enum):
    """The step at which an attempt goes on.

    There is none for the opening. It may fail because a router sent rubbish, so an attempt then
    goes back to routing, which has nothing to do if all routers have done well.
    """

    DEAL = auto()
    ANSWER = auto()
    CLOSE = auto()
    ROUTE = auto()


class MaskedSum(Attempt):
    """The clients are not asked for their answers before `may_ask` says so."""

    def __init__(
        self,
        scheduler: Scheduler,
        terms: Terms,
        retries: RetryState,
        *,
        answers: Callable[[Attempt], Answers] = Answers,
        may_ask: Callable[[], bool] = lambda: True,
    ) -> None:
        super().__init__(scheduler, terms, retries)
        # With a strong reference back to this attempt, its mail would stay in memory until
        # Python's cycle collector next ran.
        self._answers = answers(weakref.proxy(self))
        self._may_ask = may_ask
        self._next = Step.DEAL
        # These three are filled in when the answers have come.
        self._groups: Groups = ()
        self._members: list[str] = []
        self._routers: Routers

    def run(self) -> Flow[Sum]:
        """Go through the five steps. After a setback, the steps that are done are left out."""
        if self._next is Step.DEAL:
            yield from self._deal()
        if self._next is Step.ANSWER:
            yield from self._answer()
        if self._next is Step.CLOSE:
            yield from self._close()
        yield from self._route()
        return (yield from self._open())

    @property
    def must_finish(self) -> bool:
        """Whether a new attempt would do harm: once step 3 has succeeded, or a client has paid."""
        return self._next is Step.ROUTE or self._answers.are_paid_for

    # Step 1

    def _deal(self) -> Flow[None]:
        seeder = yield from self._find_seeder()
        self.transfer.check_plan(self)
        order = Deal(self.plan, tuple(self.clients), seeder)
        tasks = {}
        for database in self.roster.everyone:
            address = database_address(database)
            if database in self.plan.databases:
                inbox = self.mail.to(address, EnvelopeKind.FACTOR, of=[seeder])
                tasks[address] = Task(self.tag, order, inbox)
            else:
                # A database that is down gets a bare check, which is how its return is noticed.
                tasks[address] = Task(self.tag, Check())
        outcomes = yield tasks

        if seeder:
            self.end_without(unheard(outcomes, self.parameters.A, [seeder]))
        needed = self.closing_databases | self.group_databases()
        if self.plan.reading:
            needed.update(self.plan.reading.asked)
        self.accept(outcomes, needed)
        self.transfer.check_readers(self, outcomes)
        self._next = Step.ANSWER

    def _find_seeder(self) -> Flow[str]:
        """The client that has drawn a union's multipliers for the dealers, or "" if none need to.

        A lone dealer draws its own. The members of a team must all deal the same ones.
        """
        if self.tag.phase is not Phase.UNION or self.parameters.A == 0:
            return ""
        if not union_of(self.roster.setup, self.plan).multipliers:
            return ""
        for asked in (self.clients[:_SEEDERS], self.clients[_SEEDERS:]):
            outcomes = yield {client: Task(self.tag, Seed(self.plan)) for client in asked}
            willing = succeeded(outcomes)
            if willing:
                self.mail.collect(willing)
                return next(iter(willing))
        raise self.too_few(count=0, outcomes=outcomes)

    # Step 2

    def _answer(self) -> Flow[None]:
        while not self._may_ask():
            yield {}
        self._groups = yield from self._answers.gather()
        self._members = [client for group in self._groups for client in group]
        self._routers = Routers(self._groups, self.tag.round, self.retries.unfit_routers)
        self._next = Step.CLOSE

    # Step 3

    def _close(self) -> Flow[None]:
        """Fix S, and have the routers' mail made.

        Only a dealer knows its masks. If it is lost now (with A > 0: if more than A databases
        are), the answers can never be unmasked, and a new attempt must ask the clients again.
        The same holds for a writer.
        """
        # Every database takes part, to check the clients' pads before the sum depends on them.
        yield from self._close_for(self._routers.pending, also=self.plan.databases)
        if self.exposure:
            # The journal must know before any router is asked, so the sum counts as routed now.
            self.exposure.record(self._members)
        self._next = Step.ROUTE

    def _close_for(self, routers: dict[int, str], also: Iterable[int] = ()) -> Flow[None]:
        """Have the dealers and the groups' databases send these routers, by group, their parts."""
        order = Close(self.plan, self._groups, dict(routers))
        needed = self.closing_databases | self.group_databases(routers)
        tasks = {}
        for database in map(database_address, sorted(needed.union(also))):
            if database not in self.behind:
                # Only the mail of S is passed on, so a late answer reaches no database.
                inbox = self.for_closing(database, self._members)
                tasks[database] = Task(self.tag, order, inbox)
        outcomes = yield tasks
        self.end_without(unheard(outcomes | self.behind, self.parameters.A, self._members))
        self.accept(outcomes, needed)

    # Step 4

    def _route(self) -> Flow[None]:
        """Have each group routed. This needs no database, unless a router fails.

        A closing is addressed to one router. So for a successor, all dealers must close the same
        S again. If one cannot, the group stays with its old router, which the next try asks again.
        """
        routers = self._routers
        cohort = Cohort.of(self._groups)
        for _ in range(_ROUTER_TRIES):
            tasks = {}
            for group, router in routers.to_ask().items():
                tasks[router] = self._routing_task(router, Route(self.plan, group, cohort))
            if not self.plan.weights.void:
                self.retries.routers.update(tasks)
            outcomes: Outcomes = {}
            if tasks:
                outcomes = yield tasks
            self.mail.collect(succeeded(outcomes))
            routers.succeeded(succeeded(outcomes))
            if not routers.pending:
                return

            self.roster.events.router_replacements += len(routers.pending)
            successors = routers.successors()
            yield from self._close_for(successors)
            routers.pending = successors
        raise RetryError(f"a group's routers all failed ({first_problem(outcomes)})")

    def _routing_task(self, router: str, order: Route) -> Task:
        kinds = [EnvelopeKind.SUM, EnvelopeKind.CLOSING]
        if order.first and self.tag.phase is Phase.WRITE:
            # The first router adds the rows' current values to the increments.
            kinds.append(EnvelopeKind.READ)
        return Task(self.tag, order, self.mail.to(router, *kinds))

    # Step 5

    def _open(self) -> Flow[Sum]:
        """Have the databases open the sum. That needs no dealer and no group's database."""
        routers = self._routers.done
        order = Open(self.plan, self._groups, dict(routers))
        # After a setback, a database that has returned since the deal may help to finish.
        databases = self.roster.everyone if self.retries.setbacks else self.plan.databases
        tasks = {}
        for database in map(database_address, databases):
            routed = self.mail.to(
                database, EnvelopeKind.ROUTED, EnvelopeKind.SHARE, of=routers.values()
            )
            pads = self.mail.to(database, EnvelopeKind.PAD, of=self._members)
            tasks[database] = Task(self.tag, order, routed + pads)
        outcomes = yield tasks

        for router in unheard(outcomes, self.parameters.A, self._members):
            log.warning("What %s sent in round %d is unusable", router, self.tag.round)
            self._routers.unheard(router)
        votes = {}
        for index in databases:
            outcome = outcomes.get(database_address(index))
            if outcome and not outcome.problem:
                votes[index] = outcome.opened
        opened = self._majority(votes, outcomes)
        self.roster.name_liars(database for database, vote in votes.items() if vote != opened)
        if opened.staged:
            self._check_staging(votes, outcomes)
        planned = set(self.plan.databases)
        return Sum(
            opened=opened,
            clients=self._members,
            databases=list(votes),
            planned=planned,
            reliable=planned.intersection(votes) - self.faltered,
        )

    def _majority(self, votes: dict[int, Opened | None], outcomes: Outcomes) -> Opened:
        """What more than A databases have opened alike."""
        counts = Counter(vote for vote in votes.values() if vote)
        for opened, count in counts.most_common(1):
            if count > self.parameters.A:
                return opened
        if len(votes) >= self.parameters.team_size:
            raise RunStoppedError(
                f"The databases disagree on a sum beyond what A={self.parameters.A} can "
                "correct. This round was not written. Replace the faulty ones, then resume."
            )
        raise RetryError(f"too few databases opened the sum ({first_problem(outcomes)})")

    def _check_staging(self, databases: Iterable[int], outcomes: Outcomes) -> None:
        """A write may be committed only if enough databases could serve the model afterwards."""
        current = [database for database in databases if self.roster.is_current(database)]
        if len(current) < self.parameters.readers:
            raise RetryError(
                f"{self.parameters.readers} up-to-date databases must stage a write, but "
                f"{len(current)} did ({first_problem(outcomes)})"
            )
