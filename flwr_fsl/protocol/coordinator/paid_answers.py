"""Step 2 of a masked sum with differential privacy, where every answer costs its client budget.

No client's fault may make the others answer again. So the databases inspect each piece of answers
before any is added up, and the attempt goes on without the clients that fail.
"""

from collections import Counter
from collections.abc import Sequence

from flwr_fsl.protocol.coordinator.answers import Answers
from flwr_fsl.protocol.coordinator.attempt import Attempt
from flwr_fsl.protocol.coordinator.complaints import stop_on_mistakes
from flwr_fsl.protocol.coordinator.exposure import too_close
from flwr_fsl.protocol.coordinator.outcomes import UNUSABLE, Flow, Outcomes, having, hears_nobody
from flwr_fsl.protocol.coordinator.spending import Spending
from flwr_fsl.protocol.messages import Groups, Inspect, ProblemKind, Task, database_address


class InspectedAnswers(Answers):
    """The answers to a rehearsal. They are free, and take the same steps as paid ones."""

    def __init__(self, attempt: Attempt, spending: Spending, cost: float) -> None:
        """`cost` is that of one answer to the paid sum."""
        super().__init__(attempt)
        self._spending = spending
        self._cost = cost
        self._doubtful = spending.doubtful.intersection(attempt.clients)
        self._inspected: set[str] = set()
        self._offenders: set[str] = set()  # they answered, and the databases could not use it

    def gather(self) -> Flow[Groups]:
        yield from self._ask(self._attempt.clients)
        stop_on_mistakes(self._outcomes)
        return self._choose_members()

    def _ask(self, clients: Sequence[str]) -> Flow[None]:
        yield from super()._ask(clients)
        attempt = self._attempt
        attempt.retries.absences.update(set(clients).difference(self._answered))
        self._spending.believe_spent(having(self._outcomes, ProblemKind.SPENT), self._cost)
        if having(self._outcomes, ProblemKind.UNDECIDED):
            attempt.roster.suspect(attempt.transfer.accused)

    def _ask_piece(self, clients: Sequence[str]) -> Flow[None]:
        yield from super()._ask_piece(clients)
        self._account_for(clients)
        yield from self._inspect()

    def _found_unusable(self, clients: list[str]) -> None:
        """The attempt ends at once, or further clients would pay for one that is spoilt."""
        self._attempt.end_without(clients)

    def _account_for(self, asked: Sequence[str]) -> None:
        """Nobody pays for a rehearsal."""

    def _inspect(self) -> Flow[None]:
        """Have the databases check the new answers, and drop those that they cannot use."""
        attempt = self._attempt
        clients = [client for client in self._answered if client not in self._inspected]
        if not clients:
            return
        order = Inspect(attempt.plan, self._grouped(clients))
        outcomes = yield {
            database: Task(attempt.tag, order, attempt.for_closing(database, clients))
            for database in map(database_address, attempt.plan.databases)
            if database not in attempt.behind
        }
        offenders = self._blame(outcomes, clients)
        # A database whose only complaints were about those clients can do its part now.
        able = {
            database: outcome
            for database, outcome in outcomes.items()
            if not outcome.silent or not offenders.issuperset(outcome.silent)
        }
        excused = outcomes.keys() - able.keys()
        needed = attempt.closing_databases | attempt.group_databases()
        attempt.accept(able, {d for d in needed if database_address(d) not in excused})
        self._inspected.update(clients)

    def _blame(self, outcomes: Outcomes, clients: Sequence[str]) -> set[str]:
        """Leave out the clients that must go, so that at most A databases still complain."""
        liars = self._attempt.parameters.A
        complaints = self._complaints(outcomes, clients)
        counts = Counter(client for named in complaints for client in named)
        # More than A databases cannot all lie. Against a known offender, one is believed.
        proven = {client for client, count in counts.items() if count > liars}
        offenders = proven | self._spending.offenders.intersection(counts)
        self._note_offenders(proven)

        # Several clients may each have failed another database. Of the complaints that are left,
        # the A longest are not believed: those databases may lie, and teams can do without them.
        left = sorted((named - offenders for named in complaints), key=len, reverse=True)
        offenders.update(*left[liars:])

        self._offenders |= offenders
        self._answered = [client for client in self._answered if client not in offenders]
        self._outcomes.update(dict.fromkeys(offenders, UNUSABLE))
        return offenders

    def _complaints(self, outcomes: Outcomes, clients: Sequence[str]) -> list[set[str]]:
        """For each database, the clients whose envelopes it could not use.

        One that can use none is itself at fault, as with a wrong key, and is left to fail. That
        does not hold if it has used others' in this attempt, or all of these have failed before.
        """
        has_used_others = not self._inspected <= self._offenders
        clients_may_all_fail = has_used_others or self._doubtful.issuperset(clients)
        return [
            set(outcome.silent).intersection(clients)
            for outcome in outcomes.values()
            if clients_may_all_fail or not hears_nobody(outcome, clients)
        ]

    def _note_offenders(self, offenders: set[str]) -> None:
        """What happens in a rehearsal is not remembered."""


class PaidAnswers(InspectedAnswers):
    """The answers to a sum with noise. After a setback, `gather` goes on where it was.

    A client refuses to answer one attempt twice, so asking again can cost nobody a second answer.
    """

    def __init__(self, attempt: Attempt, spending: Spending, cost: float) -> None:
        super().__init__(attempt, spending, cost)
        self._invited: set[str] = set()
        self._may_have_paid: set[str] = set()

    @property
    def are_paid_for(self) -> bool:
        return bool(self._answered)

    def gather(self) -> Flow[Groups]:
        """Where the sum depends on doubtful clients, ask those before any other pays."""
        yield from self._inspect()
        done = self._offenders.union(self._answered)
        waiting = [client for client in self._attempt.clients if client not in done]
        doubtful = [client for client in waiting if client in self._doubtful]
        reliable = [client for client in waiting if client not in self._doubtful]
        if reliable and not self._would_do(reliable):
            yield from self._ask(doubtful)
            waiting = self._worth_asking(reliable)
        yield from self._ask(waiting)
        stop_on_mistakes(self._outcomes)
        return self._choose_members()

    def _would_do(self, more: list[str]) -> bool:
        """Whether the answers so far and these clients' would make a sum, with none left out."""
        clients = {*self._answered, *more}
        enough = len(clients) >= self._attempt.parameters.min_clients
        return enough and self._admissible(clients) == clients

    def _worth_asking(self, reliable: list[str]) -> list[str]:
        """Those of these clients whose answers would enter the sum. Raises if there is no sum."""
        attempt = self._attempt
        clients = {*self._answered, *reliable}
        if len(clients) < attempt.parameters.min_clients:
            absent = self._invited.difference(self._answered)
            attempt.scheduler.report_absent(attempt.tag.round, absent, self._outcomes)
            raise attempt.too_few(len(clients), self._outcomes)
        admitted = self._admissible(clients)
        if not admitted:
            raise too_close(attempt.parameters.min_clients)
        return [client for client in reliable if client in admitted]

    def _ask(self, clients: Sequence[str]) -> Flow[None]:
        new = [client for client in clients if client not in self._invited]
        tag = self._attempt.tag
        self._spending.invite(tag.round, tag.phase, new)
        self._invited.update(new)
        for client in clients:
            self._outcomes.pop(client, None)
        yield from super()._ask(clients)

    def _account_for(self, asked: Sequence[str]) -> None:
        """Charge those that have answered. One that was silent or failed may have paid too."""
        answered = set(self._answered)
        self._spending.charge([client for client in asked if client in answered], self._cost)
        paid_nothing = having(self._outcomes, ProblemKind.UNDECIDED, ProblemKind.SPENT)
        for client in asked:
            if client not in paid_nothing and client not in self._may_have_paid:
                self._may_have_paid.add(client)
                self._attempt.retries.payments[client] += 1

    def _note_offenders(self, offenders: set[str]) -> None:
        self._spending.doubt(sorted(offenders))
