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
from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from flwr_fsl.coding.field import Symbols
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.coordinator.exposure import Exposure
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.outcomes import (
    Outcomes,
    first_problem,
    having,
    succeeded,
    unheard,
)
from flwr_fsl.protocol.coordinator.retries import RetryError, TooFewClientsError, UnfinishedError
from flwr_fsl.protocol.coordinator.routers import Routers
from flwr_fsl.protocol.coordinator.scheduler import Flow, Scheduler
from flwr_fsl.protocol.messages import (
    Answer,
    Check,
    Close,
    Cohort,
    Deal,
    Groups,
    Open,
    Opened,
    Phase,
    ProblemKind,
    Route,
    Seed,
    Sizes,
    Step,
    Task,
    Weights,
    database_address,
)

log = logging.getLogger("flwr.fsl")

_ROUTER_TRIES = 6
_FINISH_TRIES = 6
_SEEDERS = 3
# How often a round starts again for a client that lacks mail: as a rule, and if a database is down.
_CHANCES = {False: 1, True: 4}


@dataclass
class Participants:
    """The clients of one round, and what the attempts so far have shown of them."""

    invited: list[str]
    trained: set[str] = field(default_factory=set)  # they need no second read
    undecided: Counter[str] = field(default_factory=Counter)
    routers: set[str] = field(default_factory=set)
    unfit: set[str] = field(default_factory=set)  # what they routed did not arrive
    withheld: bool = False  # whether an answer was kept out of a sum for privacy's sake

    def without(self, clients: Iterable[str]) -> None:
        gone = set(clients)
        self.invited = [client for client in self.invited if client not in gone]


@dataclass
class Sum:
    opened: Opened
    clients: list[str]  # S
    databases: list[int]  # those that opened it

    @property
    def tally(self) -> Symbols:
        data = self.opened.tally.data
        return tally.FIELD.parse(data, len(data) // tally.FIELD.dtype.itemsize)


class MaskedSum:
    def __init__(
        self,
        scheduler: Scheduler,
        round: int,
        phase: Phase,
        participants: Participants,
        rows: Rows | None = None,
        weights: Weights | None = None,
        arrays: Sizes = (),
    ) -> None:
        self.scheduler, self.roster, self.participants = scheduler, scheduler.roster, participants
        self.parameters = scheduler.roster.parameters
        self.clients = list(participants.invited)
        if len(self.clients) < self.parameters.min_clients:
            raise self._too_few(len(self.clients), {})
        self.tag = scheduler.tag(round, phase)
        plan = self.roster.plan(len(self.clients), rows, round)
        self.plan = replace(plan, weights=weights or Weights(), arrays=arrays)
        self._dealers = {database for team in self.plan.dealers for database in team}
        self._mail = Mail()
        # A weighing holds only example counts, which the totals show anyway.
        secret = phase is not Phase.WEIGH and not self.plan.weights.void
        self._exposure = (
            Exposure(self.roster.journal, round, phase, self.parameters.min_clients)
            if secret
            else None
        )
        self._groups: Groups = ()
        self._members: list[str] = []
        self._setbacks = 0
        self.unfinished = False

    def run(self) -> Flow[Sum]:
        if not self.unfinished:
            yield from self._deal()
            yield from self._answer()
            self._routers = Routers(self._groups, self.tag.round, self.participants.unfit)
            yield from self._close(self._routers.pending, self.plan.databases)
            if self._exposure:
                self._exposure.record(self._members)
            self.unfinished = True
        try:
            yield from self._route()
            result = yield from self._open()
        except RetryError as error:
            self._setbacks += 1
            self.unfinished &= self._setbacks < _FINISH_TRIES
            if self.unfinished:
                raise UnfinishedError(str(error), wait=True) from None
            raise
        self.unfinished = False
        return result

    def _deal(self) -> Flow[None]:
        seeder = ""
        if self.tag.phase is Phase.UNION and self.parameters.A:
            seeder = yield from self._seed()
        # Those without a seat get a bare check, which is how a database's return is noticed.
        order = Deal(self.plan, tuple(self.clients), seeder)
        outcomes = yield {
            address: Task(self.tag, order, self._mail.to(address, Step.FACTOR, of=[seeder]))
            if database in self.plan.databases
            else Task(self.tag, Check())
            for database in self.roster.everyone
            for address in [database_address(database)]
        }
        self._leave_out(unheard(outcomes, self.parameters.A, [seeder]) if seeder else [])
        readers = self.plan.reading.asked if self.plan.reading else ()
        self._accept(
            outcomes, {*self._dealers, *self._holders(range(len(self.plan.holders))), *readers}
        )

    def _seed(self) -> Flow[str]:
        """Have a client make the multipliers that each committee will deal."""
        for asked in self.clients[:_SEEDERS], self.clients[_SEEDERS:]:
            outcomes = yield {client: Task(self.tag, Seed(self.plan)) for client in asked}
            if willing := succeeded(outcomes):
                self._mail.collect(willing)
                return next(iter(willing))
        raise self._too_few(0, outcomes)

    def _answer(self) -> Flow[None]:
        count, tasks = len(self.plan.holders), {}
        for position, client in enumerate(self.clients):
            steps = [Step.MASK, Step.MULTIPLIER] + [Step.READ] * (
                client not in self.participants.trained
            )
            order = Answer(self.plan, position % count)
            tasks[client] = Task(self.tag, order, self._mail.to(client, *steps))
        outcomes = yield tasks
        answers = succeeded(outcomes)
        self._mail.collect(answers)
        if self.plan.reading:
            self.participants.trained |= answers.keys()

        # A client that a database left without its mail gets another chance, in a new attempt.
        stuck = having(outcomes, ProblemKind.UNDECIDED)
        self.participants.undecided.update(stuck.keys())
        down = bool(self.roster.down.keys() & self.plan.databases)
        if any(self.participants.undecided[client] <= _CHANCES[down] for client in stuck):
            raise RetryError(first_problem(stuck), wait=down)
        if self.tag.phase is not Phase.EVALUATE:
            self.scheduler.report_absent(self.tag.round, tasks.keys() - answers.keys(), outcomes)
            if len(having(outcomes, ProblemKind.REJECTED, ProblemKind.MISTAKE)) == len(tasks):
                raise RunStoppedError(
                    f"Every client failed in round {self.tag.round}, so it was not written "
                    f"({first_problem(outcomes)}). Mend the ClientApp or its settings."
                )
        if len(answers) < self.parameters.min_clients:
            raise self._too_few(len(answers), outcomes)
        admitted = self._admit(set(answers))
        self._groups = tuple(
            tuple(client for client in self.clients[group::count] if client in admitted)
            for group in range(count)
        )
        self._members = [client for group in self._groups for client in group]

    def _admit(self, answered: set[str]) -> set[str]:
        admitted = answered
        if self._exposure:
            admitted = self._exposure.admit(answered, self.participants.routers)
        self.participants.withheld |= admitted != answered
        if not admitted:
            raise TooFewClientsError(
                "the sum would differ from an earlier attempt's by fewer than "
                f"min_clients={self.parameters.min_clients} clients",
                wait=True,
            )
        if admitted != answered:
            log.warning(
                "Round %d leaves out %d more clients, so that its sum differs from an earlier "
                "attempt's by at least min_clients",
                *(self.tag.round, len(answered - admitted)),
            )
        return admitted

    def _close(self, routers: dict[int, str], others: Iterable[int] = ()) -> Flow[None]:
        # Only the mail of S is passed on, so a late answer reaches no database.
        order = Close(self.plan, self._groups, dict(routers))
        seated = self._dealers | self._holders(routers)
        outcomes = yield {
            address: Task(
                self.tag,
                order,
                self._mail.to(address, Step.ANSWER, Step.PAD, Step.MASK, of=self._members),
            )
            for address in map(database_address, sorted(seated.union(others)))
        }
        self._leave_out(unheard(outcomes, self.parameters.A, self._members))
        self._accept(outcomes, seated)

    def _route(self) -> Flow[None]:
        routers, cohort = self._routers, Cohort.of(self._groups)
        for _ in range(_ROUTER_TRIES):
            tasks = {}
            for group, router in routers.to_ask().items():
                order = Route(self.plan, group, cohort)
                adds_rows = order.first and self.tag.phase is Phase.WRITE
                inbox = self._mail.to(router, Step.SUM, Step.CLOSING, *[Step.READ] * adds_rows)
                tasks[router] = Task(self.tag, order, inbox)
            self.participants.routers.update(tasks)
            outcomes = (yield tasks) if tasks else {}
            self._mail.collect(succeeded(outcomes))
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
                self._mail.to(address, Step.ROUTED, Step.SHARE, of=routers.values())
                + self._mail.to(address, Step.PAD, of=self._members),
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
            if len(votes) >= self.parameters.committee:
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

    def _holders(self, groups: Iterable[int]) -> set[int]:
        return {database for group in groups for database in self.plan.holders[group]}

    def _leave_out(self, clients: list[str]) -> None:
        """End the attempt if the databases could not use what these clients sent."""
        if clients:
            self.unfinished = False
            self.participants.without(clients)
            self.scheduler.report_unusable(self.tag.round, clients)
            raise RetryError(f"what {clients[0]} sent is unusable")

    def _accept(self, outcomes: Outcomes, seated: set[int]) -> None:
        """Go on if at most A seats are empty: the others can still outvote them."""
        done = succeeded(outcomes)
        self._mail.collect(done)
        lost = sorted(database for database in seated if database_address(database) not in done)
        if len(lost) <= self.parameters.A:
            return
        for database in lost:
            outcome = outcomes.get(database_address(database))
            if outcome and outcome.problem and not outcome.damaged:
                self.roster.refused(database, outcome.problem.text)
        raise RetryError(f"databases {lost} did not do their part ({first_problem(outcomes)})")

    def _too_few(self, count: int, outcomes: Outcomes) -> TooFewClientsError:
        # Waiting brings back the absent, and does nothing for those whose update is bad.
        failed = len(having(outcomes, ProblemKind.REJECTED, ProblemKind.MISTAKE))
        return TooFewClientsError(
            f"a sum needs min_clients={self.parameters.min_clients} answers, but {count} came "
            f"({first_problem(outcomes)})",
            wait=not outcomes or count + failed < len(self.clients),
        )
