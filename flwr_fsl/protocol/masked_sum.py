"""One attempt at a routed masked sum, as the coordinator runs it. Every phase is one of these.

1. Deal. Each dealer gives each client a mask. Readers send their shares along.
2. Answer. Each client sends its masked vector to its group's database, and a part of the pad.
3. Close. The set S of those who answered is fixed. Each group's database sends its router the
   padded sum, and the dealers send the routers masks that cancel those of S.
4. Route. Each router adds what it got and passes it on, as shares if it is a write.
5. Open. Each database adds the routers' messages and takes off the pads.

A `RetryError` ends the attempt with nothing written, and its masks are never used again.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import (
    Answer,
    Check,
    Close,
    Deal,
    Open,
    Opened,
    Phase,
    Route,
    Seed,
    Step,
    Task,
    Trouble,
    database_address,
)
from flwr_fsl.protocol.roster import RetryError, ShortageError
from flwr_fsl.protocol.switchboard import (
    Flow,
    Mail,
    Outcomes,
    Switchboard,
    first_problem,
    succeeded,
)

log = logging.getLogger("flwr.fsl")

_ROUTER_TRIES = 6
_SEEDERS = 3


class TooFewClientsError(ShortageError):
    pass


@dataclass
class Guests:
    """The clients of one round, and what the attempts so far have shown of them."""

    invited: list[str]
    trained: set[str] = field(default_factory=set)  # they need no second read
    undecided: set[str] = field(default_factory=set)
    unfit: set[str] = field(default_factory=set)  # what they routed did not arrive

    def without(self, clients: Iterable[str]) -> None:
        gone = set(clients)
        self.invited = [client for client in self.invited if client not in gone]


@dataclass
class Sum:
    opened: Opened
    clients: list[str]  # S
    databases: list[int]  # those that opened it


class MaskedSum:
    def __init__(
        self, board: Switchboard, round: int, phase: Phase, guests: Guests, rows: Rows | None = None
    ) -> None:
        self.board, self.roster, self.guests = board, board.roster, guests
        self.parameters = board.roster.parameters
        self.clients = list(guests.invited)
        self._require_clients(self.clients, {})
        self.tag = board.tag(round, phase)
        self._turn = round
        self.plan = self.roster.plan(len(self.clients), rows, self._turn)
        self._dealers = {database for team in self.plan.dealers for database in team}
        self._mail = Mail()

    def run(self, **totals: Any) -> Flow[Sum]:
        """`totals` are the fields of `Answer` by which clients weigh their increments."""
        yield from self._deal()
        groups = yield from self._answer(totals)
        routers = yield from self._close_and_route(groups)
        return (yield from self._open([client for group in groups for client in group], routers))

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

    def _answer(self, totals: dict[str, Any]) -> Flow[tuple[tuple[str, ...], ...]]:
        count = len(self.plan.holders)
        tasks = {}
        for position, client in enumerate(self.clients):
            steps = [Step.MASK, Step.MULTIPLIER] + [Step.READ] * (client not in self.guests.trained)
            order = Answer(self.plan, position % count, **totals)
            tasks[client] = Task(self.tag, order, self._mail.to(client, *steps))
        outcomes = yield tasks
        answers = succeeded(outcomes)
        self._mail.collect(answers)
        if self.plan.reading:
            self.guests.trained |= answers.keys()

        # A client that a database left without its mail gets one more chance, in a new attempt.
        stuck = {
            c for c, o in outcomes.items() if o.problem and o.problem.kind is Trouble.UNDECIDED
        }
        if stuck and (
            self.roster.down.keys() & self.plan.databases or stuck - self.guests.undecided
        ):
            self.guests.undecided |= stuck
            raise RetryError(first_problem({client: outcomes[client] for client in stuck}))

        if self.tag.phase is not Phase.EVALUATE:
            for client in sorted(self.board.absent(self.tag.round, tasks.keys() - answers.keys())):
                if client in outcomes and (problem := outcomes[client].problem):
                    self.roster.events.rejected_updates += problem.kind is Trouble.REJECTED
                    log.warning("Round %d leaves out %s: %s", self.tag.round, client, problem.text)
            kinds = [outcome.problem and outcome.problem.kind for outcome in outcomes.values()]
            if kinds.count(Trouble.REJECTED) == len(tasks):
                raise RunStoppedError(
                    f"Every client failed in round {self.tag.round}, so it was not written "
                    f"({first_problem(outcomes)}). Mend the ClientApp or its settings."
                )
        self._require_clients(list(answers), outcomes)
        return tuple(
            tuple(client for client in self.clients[group::count] if client in answers)
            for group in range(count)
        )

    def _close_and_route(self, groups: tuple[tuple[str, ...], ...]) -> Flow[list[str]]:
        members = [client for group in groups for client in group]
        pending = {i: self._router(group) for i, group in enumerate(groups) if group}
        first, last = min(pending), max(pending)
        # Nobody routes two groups: the pad would cancel between them.
        spare = [client for client in members if client not in pending.values()]
        routers: list[str] = []
        for _ in range(_ROUTER_TRIES):
            yield from self._close(groups, members, pending)
            outcomes = yield {
                router: Task(
                    self.tag,
                    Route(self.plan, group, group == first, group == last),
                    self._mail.to(router, Step.SUM, Step.CLOSING)
                    + (self._mail.to(router, Step.READ) if self._adds_rows(group == first) else ()),
                )
                for group, router in pending.items()
            }
            routed = succeeded(outcomes)
            self._mail.collect(routed)
            routers += routed
            pending = {
                group: spare.pop() if spare else router
                for group, router in pending.items()
                if router not in routed
            }
            if not pending:
                return routers
            self.roster.events.router_replacements += len(pending)
            if self.roster.down.keys() & self.plan.databases and outcomes.keys() - routed.keys():
                break  # A database is the likelier cause, and new routers would not help.
        raise RetryError(f"a group's routers all failed ({first_problem(outcomes)})")

    def _router(self, group: tuple[str, ...]) -> str:
        fit = [client for client in group if client not in self.guests.unfit] or group
        return fit[self._turn % len(fit)]

    def _adds_rows(self, first: bool) -> bool:
        return first and self.tag.phase is Phase.WRITE

    def _close(
        self, groups: tuple[tuple[str, ...], ...], members: list[str], routers: dict[int, str]
    ) -> Flow[None]:
        # Only the mail of S is passed on, so a late answer reaches no database.
        order, seated = Close(self.plan, groups, routers), self._dealers | self._holders(routers)
        outcomes = yield {
            address: Task(
                self.tag,
                order,
                self._mail.to(address, Step.ANSWER, Step.PAD, Step.MASK, of=members),
            )
            for address in map(database_address, sorted(seated))
        }
        self._accept(outcomes, seated)

    def _open(self, members: list[str], routers: list[str]) -> Flow[Sum]:
        order = Open(self.plan, tuple(members), tuple(routers))
        outcomes = yield {
            address: Task(
                self.tag,
                order,
                self._mail.to(address, Step.ROUTED, of=routers)
                + self._mail.to(address, Step.PAD, of=members),
            )
            for address in map(database_address, self.plan.databases)
        }
        opened = succeeded(outcomes)
        # Should the attempt fail, an unheard router is first replaced, and only then left out.
        unheard = self._unheard(outcomes)
        self.guests.without(self.guests.unfit.intersection(unheard))
        self.guests.unfit.update(unheard)
        votes = {
            database: opened[address].opened
            for database in self.plan.databases
            if (address := database_address(database)) in opened
        }
        counted = Counter(vote for vote in votes.values() if vote).most_common(1)
        if not counted or counted[0][1] <= self.parameters.A:
            if len(votes) >= self.parameters.committee:
                raise RunStoppedError(
                    f"The databases disagree on a sum beyond what A={self.parameters.A} can "
                    "correct. This round was not written. Replace the faulty ones, then resume."
                )
            raise RetryError(f"too few databases opened the sum ({first_problem(outcomes)})")
        result = counted[0][0]
        self.roster.name_liars(database for database, vote in votes.items() if vote != result)
        if self.tag.phase is Phase.WRITE:
            current = sum(map(self.roster.is_current, votes))
            if current < self.parameters.readers:
                raise RetryError(
                    f"{self.parameters.readers} up-to-date databases must stage a write, but "
                    f"{current} did ({first_problem(outcomes)})"
                )
        return Sum(result, members, list(votes))

    def _holders(self, groups: Iterable[int]) -> set[int]:
        return {database for group in groups for database in self.plan.holders[group]}

    def _accept(self, outcomes: Outcomes, seated: set[int]) -> None:
        """Go on if at most A seats are empty: the others can still outvote them."""
        done = succeeded(outcomes)
        self._mail.collect(done)
        lost = sorted(database for database in seated if database_address(database) not in done)
        if len(lost) <= self.parameters.A:
            return
        unheard = self._unheard(outcomes)
        self.guests.without(unheard)
        self.board.absent(self.tag.round, unheard)
        for database in lost:
            outcome = outcomes.get(database_address(database))
            if outcome and outcome.problem and not (outcome.damaged or unheard):
                self.roster.refused(database, outcome.problem.text)
        raise RetryError(f"databases {lost} did not do their part ({first_problem(outcomes)})")

    def _unheard(self, outcomes: Outcomes) -> list[str]:
        """The clients whose envelopes more than A databases missed: not all of those can lie."""
        complaints = Counter(c for outcome in outcomes.values() for c in set(outcome.silent))
        return [client for client in self.clients if complaints[client] > self.parameters.A]

    def _require_clients(self, clients: Sequence[str], outcomes: Outcomes) -> None:
        if len(clients) < self.parameters.min_clients:
            raise self._too_few(len(clients), outcomes)

    def _too_few(self, count: int, outcomes: Outcomes) -> TooFewClientsError:
        return TooFewClientsError(
            f"a sum needs min_clients={self.parameters.min_clients} answers, but {count} came "
            f"({first_problem(outcomes)})"
        )
