"""Step 2 of a masked sum: the clients answer, and the set S is chosen from those who did.

Where the answers would fill the coordinator's memory, clients are asked in pieces, and their
groups' databases add up each piece before the next is asked. While the clients of one piece work,
the rows of the next are fetched.

A client with an unusable envelope spoils the attempt. The other pieces are still asked, all but the
last, so that one new attempt does without all such clients. Nobody trains twice for that.
"""

import logging
from collections.abc import Collection, Sequence

from msgspec.structs import replace

from flwr_fsl.protocol.coordinator.attempt import Attempt
from flwr_fsl.protocol.coordinator.complaints import AppsFailedError, stop_on_mistakes
from flwr_fsl.protocol.coordinator.exposure import too_close
from flwr_fsl.protocol.coordinator.head_start import head_start
from flwr_fsl.protocol.coordinator.outcomes import (
    Flow,
    Outcomes,
    bad_updates,
    first_problem,
    having,
    succeeded,
    unheard,
)
from flwr_fsl.protocol.coordinator.retries import RetryError, SpoiltError
from flwr_fsl.protocol.messages import (
    Answer,
    Collect,
    EnvelopeKind,
    Groups,
    Outcome,
    Phase,
    ProblemKind,
    Task,
    database_address,
)
from flwr_fsl.protocol.roles.phases import summand_of
from flwr_fsl.protocol.transfers.kinds import Summand

log = logging.getLogger("flwr.fsl")

PIECE_BYTES = 2**26  # of answers, and of the rows that are fetched for them
_FEWEST_IN_A_PIECE = 8


class Answers:
    """The answers to one attempt. `paid_answers` has what differential privacy does instead."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        groups = len(attempt.plan.group_teams)
        self._group_of = {client: place % groups for place, client in enumerate(attempt.clients)}
        self._outcomes: Outcomes = {}  # each client's last, without its envelopes
        self._answered: list[str] = []  # in the order in which they were asked
        self._collected: set[str] = set()  # those whose answers the databases have added up

    @property
    def are_paid_for(self) -> bool:
        """Whether giving up the attempt would waste some client's privacy budget."""
        return False

    def gather(self) -> Flow[Groups]:
        """Ask the clients. Returns S, the clients that the sum will cover, by group."""
        yield from self._ask(self._attempt.clients)
        stop_on_mistakes(self._outcomes)
        self._give_another_chance()
        return self._choose_members()

    def _ask(self, clients: Sequence[str]) -> Flow[None]:
        size = self._piece_size()
        pieces = [clients[start : start + size] for start in range(0, len(clients), size)]
        if not pieces:
            return
        ready = yield from self._prepare(pieces[0])
        for following in pieces[1:]:
            self._attempt.asked_all = False
            ready = yield from head_start(self._ask_and_collect(ready), self._prepare(following))
        self._attempt.end_if_spoilt()
        self._attempt.asked_all = True
        yield from self._ask_ready(ready)

    def _ask_and_collect(self, clients: Sequence[str]) -> Flow[None]:
        yield from self._ask_ready(clients)
        yield from self._collect()

    def _ask_ready(self, clients: Sequence[str]) -> Flow[None]:
        """Ask clients whose rows are in the mail. There may be none."""
        if clients:
            yield from self._ask_piece(clients)
        self._attempt.transfer.tidy_up(self._attempt)

    def _prepare(self, clients: Sequence[str]) -> Flow[list[str]]:
        """Get the clients' rows into the mail. Returns those that can now be asked."""
        if not self._clients_read:
            return list(clients)
        attempt = self._attempt
        outcomes = yield from attempt.transfer.prepare(attempt, clients, blame=self._blame)
        for client, outcome in outcomes.items():
            if outcome.problem:
                self._outcomes[client] = outcome
        ready = succeeded(outcomes)
        return [client for client in clients if client in ready]

    def _blame(self, outcomes: Outcomes, clients: Sequence[str]) -> set[str]:
        """See `Blame`. The attempt goes on without those clients only to find any others."""
        unusable = unheard(outcomes, self._attempt.parameters.A, clients)
        self._found_unusable(unusable)
        return set(unusable)

    def _found_unusable(self, clients: list[str]) -> None:
        self._attempt.bar(clients)

    @property
    def _clients_read(self) -> bool:
        """Whether clients work on the model for this sum. A void one wants only zeros."""
        plan = self._attempt.plan
        return plan.reading is not None and not plan.weights.void

    @property
    def _summand(self) -> Summand:
        attempt = self._attempt
        return summand_of(attempt.roster.setup, attempt.tag.phase, attempt.plan)

    def _piece_size(self) -> int:
        summand = self._summand
        client_bytes = summand.vectors.vector_bytes + summand.unmasked_bytes
        if self._clients_read:
            client_bytes += self._attempt.transfer.prepared_bytes(self._attempt)
        return max(_FEWEST_IN_A_PIECE, PIECE_BYTES // client_bytes)

    def _ask_piece(self, clients: Sequence[str]) -> Flow[None]:
        outcomes = yield {client: self._task(client) for client in clients}
        answers = succeeded(outcomes)
        self._attempt.mail.collect(answers)
        self._answered += [client for client in clients if client in answers]
        for client, outcome in outcomes.items():
            self._outcomes[client] = replace(outcome, outbox=())
        # The scheduler still holds this dictionary. Once it is empty, only the mail refers to the
        # answers, so their memory is freed when `_collect` drops them from there.
        outcomes.clear()

    def _task(self, client: str) -> Task:
        attempt = self._attempt
        kinds = [EnvelopeKind.MASK, EnvelopeKind.MULTIPLIER]
        if self._clients_read:
            kinds += attempt.transfer.for_reading
        order = Answer(attempt.plan, group=self._group_of[client])
        return Task(attempt.tag, order, attempt.mail.to(client, *kinds))

    def _collect(self) -> Flow[None]:
        """Have the databases add up the answers that are in the mail, and drop those."""
        attempt = self._attempt
        clients = [client for client in self._answered if client not in self._collected]
        if not clients:
            return
        order = Collect(attempt.plan, self._grouped(clients))
        needed = attempt.group_databases()
        if self._summand.unmasked_bytes:
            needed |= attempt.closing_databases
        kinds = (EnvelopeKind.ANSWER, *attempt.transfer.for_closing)
        tasks = {}
        for database in map(database_address, sorted(needed)):
            if database not in attempt.behind:
                inbox = attempt.mail.to(database, *kinds, of=clients)
                tasks[database] = Task(attempt.tag, order, inbox)
        outcomes = yield tasks
        for kind in kinds:
            attempt.mail.drop(kind)

        unusable = unheard(outcomes, attempt.parameters.A, clients)
        if unusable:
            self._found_unusable(unusable)
            # One unusable answer makes a database refuse the whole piece, which is no fault of its.
            self._collected.update(clients)
            return
        try:
            attempt.accept(outcomes, needed)
        except RetryError as error:
            # The answers are gone from the mail, so this step cannot be repeated.
            raise SpoiltError(str(error)) from None
        for database in tasks.keys() - succeeded(outcomes).keys():
            attempt.behind[database] = outcomes.get(database, Outcome())
        self._collected.update(clients)

    def _give_another_chance(self) -> None:
        """End the attempt for the sake of clients that the databases left without their mail."""
        attempt = self._attempt
        stuck = having(self._outcomes, ProblemKind.UNDECIDED)
        accused = attempt.transfer.accused
        one_is_down = any(database in attempt.roster.down for database in attempt.plan.databases)
        database_failed = one_is_down or bool(accused)
        if attempt.retries.grant_another_chance(stuck, database_failed=database_failed):
            attempt.roster.suspect(accused)
            raise RetryError(first_problem(stuck), wait=one_is_down)

    def _choose_members(self) -> Groups:
        """S is all who have answered, but for those that `Exposure` keeps out."""
        attempt = self._attempt
        if attempt.tag.phase is not Phase.EVALUATE:
            self._report_absent()
        if len(self._answered) < attempt.parameters.min_clients:
            raise attempt.too_few(len(self._answered), self._outcomes)

        admitted = self._admissible(self._answered)
        withheld = len(self._answered) - len(admitted)
        if withheld:
            attempt.retries.withheld = True
            if not admitted:
                raise too_close(attempt.parameters.min_clients)
            log.warning(
                "Round %d leaves out %d more clients, so that its sum differs from an earlier "
                "attempt's by at least min_clients",
                attempt.tag.round,
                withheld,
            )
        if not self._collected <= admitted:
            attempt.retries.keep_only(admitted)
            raise SpoiltError("clients that must be left out have been added up already")
        return self._grouped([client for client in self._answered if client in admitted])

    def _report_absent(self) -> None:
        attempt = self._attempt
        round = attempt.tag.round
        absent = set(attempt.clients).difference(self._answered)
        attempt.scheduler.report_absent(round, absent, self._outcomes)
        if len(bad_updates(self._outcomes)) == len(attempt.clients):
            raise AppsFailedError(
                f"Every client failed in round {round}, so it was not written "
                f"({first_problem(self._outcomes)}). Mend the ClientApp or its settings."
            )

    def _admissible(self, clients: Collection[str]) -> set[str]:
        """The most of these clients that the sum may cover, given the earlier attempts."""
        attempt = self._attempt
        if attempt.exposure is None:
            return set(clients)
        return attempt.exposure.admit(set(clients), attempt.retries.routers)

    def _grouped(self, clients: Sequence[str]) -> Groups:
        groups: list[list[str]] = [[] for _ in self._attempt.plan.group_teams]
        for client in clients:
            groups[self._group_of[client]].append(client)
        return tuple(map(tuple, groups))
