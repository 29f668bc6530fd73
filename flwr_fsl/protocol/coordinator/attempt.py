"""What the steps of one attempt at a sum have in common: its plan, its mail and how it fails."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.coordinator.exposure import Exposure
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.outcomes import Outcomes, bad_updates, first_problem, succeeded
from flwr_fsl.protocol.coordinator.retries import (
    BadUpdatesError,
    RetryError,
    SpoiltError,
    TooFewClientsError,
)
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.coordinator.transfer_steps import steps_of
from flwr_fsl.protocol.messages import (
    Bounds,
    Envelope,
    EnvelopeKind,
    Noise,
    Outcome,
    Phase,
    Plan,
    Sizes,
    WeightTotals,
    database_address,
    database_index,
)
from flwr_fsl.protocol.transfers.tables import all_dealers


@dataclass(frozen=True)
class Terms:
    """What is to be summed. An attempt's `Plan` has these, and adds which database does what."""

    round: int
    phase: Phase
    rows: Rows | None = None  # what the clients read before they answer
    bounds: Bounds = ()
    weights: WeightTotals = field(default_factory=WeightTotals)
    arrays: Sizes = ()
    cells: int = 0
    server_lr: float = 1.0
    noise: Noise | None = None
    rehearsed_cost: float = 0.0


class Attempt:
    """One attempt, with the clients that are invited and the databases that are there just now."""

    def __init__(self, scheduler: Scheduler, terms: Terms, retries: RetryState) -> None:
        self.scheduler = scheduler
        self.roster = scheduler.roster
        self.parameters = scheduler.roster.parameters
        self.retries = retries
        self.clients = list(retries.invited)
        if len(self.clients) < self.parameters.min_clients:
            raise self.too_few(len(self.clients), outcomes={})

        self.tag = scheduler.tag(terms.round, terms.phase)
        self.transfer = steps_of(terms.bounds)
        self.plan = self._make_plan(terms)
        self.dealing_databases = set(all_dealers(self.plan))  # the members of all dealers' teams
        self.closing_databases = {database for team in self.plan.closers for database in team}
        self.exposure = self._make_exposure()
        self.mail = Mail()
        # These databases failed to add up answers that the mail no longer has, so they can take
        # no part in the closing. Each has the outcome with which it failed.
        self.behind: Outcomes = {}
        self.faltered: set[int] = set()  # the databases that have failed at any step
        # This turns true when the last of the clients are being asked for their answers.
        self.asked_all = False
        self._barred: list[str] = []

    def _make_plan(self, terms: Terms) -> Plan:
        plan = self.roster.plan(
            clients=len(self.clients),
            rows=terms.rows,
            turn=terms.round,
            one_group=self.transfer.one_group,
            without=self.retries.unrehearsed,
        )
        plan = replace(
            plan,
            round=terms.round,
            bounds=terms.bounds,
            weights=self.transfer.totals_for_plan(terms.weights),
            arrays=terms.arrays,
            cells=terms.cells,
            server_lr=terms.server_lr,
            noise=terms.noise,
            rehearsed_cost=terms.rehearsed_cost,
        )
        plan = replace(plan, early_queries=self.transfer.takes_early_queries(self, plan))
        if terms.phase is Phase.WRITE:
            return replace(plan, writers=self.transfer.writers_for(self, plan))
        return plan

    def _make_exposure(self) -> Exposure | None:
        """None if repeating this sum can give nothing away.

        A void sum holds only zeros. A weighing holds only example counts, which the totals of the
        write show anyway.
        """
        if self.plan.weights.void or self.tag.phase is Phase.WEIGH:
            return None
        journal = self.roster.journal
        return Exposure(journal, self.tag.round, self.tag.phase, self.parameters.min_clients)

    def group_databases(self, groups: Iterable[int] | None = None) -> set[int]:
        """The databases that add up the answers of these groups, or of all groups."""
        teams = self.plan.group_teams
        if groups is None:
            groups = range(len(teams))
        return {database for group in groups for database in teams[group]}

    def for_closing(self, database: str, clients: Collection[str]) -> tuple[Envelope, ...]:
        """All that these clients have sent to a database with their answers."""
        return self.mail.to(
            database,
            EnvelopeKind.ANSWER,
            EnvelopeKind.PAD,
            EnvelopeKind.MASK,
            *self.transfer.for_closing,
            of=clients,
        )

    def accept(self, outcomes: Outcomes, needed: set[int]) -> None:
        """Take in the databases' mail, and go on if at most A of the needed ones have failed.

        They are counted over all teams together. Even if all A are in one team, its other A + 1
        members are a majority. With A = 0, one needed database that fails or does not reply is
        enough to raise `RetryError`.
        """
        done = succeeded(outcomes)
        refusals = outcomes.keys() - done.keys()
        self.mail.collect(done)
        self.faltered.update(self.roster.down)
        self.faltered.update(d for d in self.plan.databases if database_address(d) in refusals)
        failed = sorted(database for database in needed if database_address(database) not in done)
        if len(failed) <= self.parameters.A:
            return
        self.retries.failed_databases.update(failed)
        self.roster.suspect(self.transfer.accused)
        for database in failed:
            # The roster has already marked as down those that did not reply at all.
            outcome = outcomes.get(database_address(database))
            if outcome and outcome.problem and not _has_an_excuse(outcome):
                self.roster.refused(database, outcome.problem.text)
        raise RetryError(f"databases {failed} did not do their part ({first_problem(outcomes)})")

    def end_without(self, unusable: list[str]) -> None:
        """If the databases could not use some clients' envelopes, end the attempt.

        The next one does without those clients. With an empty list, this does nothing.
        """
        self.bar(unusable)
        self.end_if_spoilt()

    def bar(self, unusable: list[str]) -> None:
        """Keep these clients out of the round's later attempts. This one can then not be closed."""
        if not unusable:
            return
        self._barred += unusable
        self.retries.unusable.update(unusable)
        self.retries.leave_out(unusable)
        self.scheduler.report_unusable(self.tag.round, unusable)

    def end_if_spoilt(self) -> None:
        """End the attempt if it has barred a client."""
        if self._barred:
            raise SpoiltError(f"what {self._barred[0]} sent is unusable")

    def too_few(self, count: int, outcomes: Outcomes) -> TooFewClientsError:
        """The error for a sum with only `count` answers."""
        # Waiting brings back the absent, and does nothing for those whose update is bad.
        failed = bad_updates(outcomes)
        present = count + len(failed)
        some_are_absent = not outcomes or present < len(self.clients)
        error_class = BadUpdatesError if failed else TooFewClientsError
        return error_class(
            f"a sum needs min_clients={self.parameters.min_clients} answers, but {count} came "
            f"({first_problem(outcomes)})",
            wait=some_are_absent,
        )


def _has_an_excuse(outcome: Outcome) -> bool:
    """Whether a database failed for damaged rows, or for lack of another database's mail."""
    if outcome.damaged:
        return True
    return any(database_index(party) is not None for party in outcome.silent)
