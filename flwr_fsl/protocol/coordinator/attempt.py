"""What the steps of one attempt at a sum have in common: its plan, its mail and how it fails."""

from collections.abc import Iterable
from typing import Any

from msgspec.structs import replace

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.outcomes import Outcomes, first_problem, having, succeeded
from flwr_fsl.protocol.coordinator.participants import Participants
from flwr_fsl.protocol.coordinator.retries import RetryError, TooFewClientsError
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.messages import Outcome, Phase, ProblemKind, database_address, database_index
from flwr_fsl.protocol.transfers.tables import all_dealers


class Attempt:
    def __init__(
        self,
        scheduler: Scheduler,
        round: int,
        phase: Phase,
        participants: Participants,
        rows: Rows | None = None,
        **fields: Any,
    ) -> None:
        """`fields` are those of the plan that are not about seats."""
        self.scheduler, self.roster, self.participants = scheduler, scheduler.roster, participants
        self.parameters, self.clients = self.roster.parameters, list(participants.invited)
        if len(self.clients) < self.parameters.min_clients:
            raise self.too_few(len(self.clients), {})
        self.tag = scheduler.tag(round, phase)
        # With own rows, most of a router's traffic is the union. One router has it once.
        seats = self.roster.plan(len(self.clients), rows, round, bool(fields.get("bounds")))
        self.plan = replace(seats, round=round, **fields)
        self.dealers = set(all_dealers(self.plan))
        self.mail = Mail()
        # Databases that lack answers which the mail no longer has, with what they said then.
        self.lost: Outcomes = {}
        self.accused: set[int] = set()  # readers of whom a dealer says that it got nothing usable
        self.two_faced: list[int] = []  # readers that gave the dealers different ciphertexts
        self.asked_all = False  # the last of its clients are being asked for their answers
        self.unfinished = False  # it has reached its routers, and can still be finished

    def holders(self, groups: Iterable[int]) -> set[int]:
        return {database for group in groups for database in self.plan.group_teams[group]}

    def leave_out(self, clients: list[str]) -> None:
        """End the attempt if the databases could not use what these clients sent."""
        if clients:
            self.unfinished = False
            self.participants.without(clients)
            self.scheduler.report_unusable(self.tag.round, clients)
            raise RetryError(f"what {clients[0]} sent is unusable")

    def accept(self, outcomes: Outcomes, seated: set[int]) -> None:
        """Go on if at most A seats are empty: the others can still outvote them."""
        done = succeeded(outcomes)
        self.mail.collect(done)
        lost = sorted(database for database in seated if database_address(database) not in done)
        if len(lost) <= self.parameters.A:
            return
        self.roster.suspect(self.accused)
        for database in lost:
            outcome = outcomes.get(database_address(database))
            if outcome and outcome.problem and not (outcome.damaged or _blames_a_database(outcome)):
                self.roster.refused(database, outcome.problem.text)
        raise RetryError(f"databases {lost} did not do their part ({first_problem(outcomes)})")

    def too_few(self, count: int, outcomes: Outcomes) -> TooFewClientsError:
        # Waiting brings back the absent, and does nothing for those whose update is bad.
        failed = len(having(outcomes, ProblemKind.REJECTED, ProblemKind.MISTAKE))
        return TooFewClientsError(
            f"a sum needs min_clients={self.parameters.min_clients} answers, but {count} came "
            f"({first_problem(outcomes)})",
            wait=not outcomes or count + failed < len(self.clients),
        )


def _blames_a_database(outcome: Outcome) -> bool:
    return any(database_index(party) is not None for party in outcome.silent)
