"""EnvelopeKind 2 of a masked sum: the clients answer, and the set S is chosen from those who did.

Where the answers would fill the coordinator's memory, clients are asked in pieces, and their
groups' databases add up each piece before the next is asked.
"""

import logging

from msgspec.structs import replace

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.coordinator import retrieval
from flwr_fsl.protocol.coordinator.attempt import Attempt
from flwr_fsl.protocol.coordinator.complaints import stop_on_mistakes
from flwr_fsl.protocol.coordinator.exposure import Exposure
from flwr_fsl.protocol.coordinator.outcomes import (
    Outcomes,
    first_problem,
    having,
    succeeded,
    unheard,
)
from flwr_fsl.protocol.coordinator.retries import RetryError, TooFewClientsError
from flwr_fsl.protocol.coordinator.scheduler import Flow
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
from flwr_fsl.protocol.roles.phases import vectors_of

log = logging.getLogger("flwr.fsl")

PIECE_BYTES = 2**26  # of answers
_FEWEST_IN_A_PIECE = 8
# How often a round starts again for a client that lacks mail: as a rule, and if a database failed.
_CHANCES = {False: 1, True: 4}


class Answers:
    def __init__(self, attempt: Attempt, exposure: Exposure | None) -> None:
        self._attempt, self._exposure = attempt, exposure

    def gather(self) -> Flow[Groups]:
        attempt, trained = self._attempt, self._attempt.participants.trained
        plan, outcomes = attempt.plan, dict[str, Outcome]()
        readers = [client for client in attempt.clients if client not in trained]
        if plan.bounds and plan.reading and readers and not plan.weights.void:
            queries = yield from retrieval.retrieve(attempt, readers)
            outcomes = {client: outcome for client, outcome in queries.items() if outcome.problem}
            absent = set(readers) - succeeded(queries).keys()
        else:
            absent = set()
        count = len(plan.group_teams)
        places = {c: place % count for place, c in enumerate(attempt.clients) if c not in absent}
        size = vectors_of(attempt.roster.setup, attempt.tag.phase, plan).vector_bytes
        step, asked, collected = (
            max(_FEWEST_IN_A_PIECE, PIECE_BYTES // size),
            list(places),
            set[str](),
        )
        for start in range(0, len(asked), step):
            attempt.asked_all = start + step >= len(asked)
            piece = yield {c: self._task(c, places[c]) for c in asked[start : start + step]}
            attempt.mail.collect(succeeded(piece))
            if plan.reading:
                trained |= succeeded(piece).keys()
            outcomes |= {client: replace(outcome, outbox=()) for client, outcome in piece.items()}
            answered = [
                c for c in asked[start : start + step] if c in piece and not piece[c].problem
            ]
            if answered and not attempt.asked_all:
                piece.clear()
                yield from self._collect(answered, places)
                collected.update(answered)
        attempt.mail.drop(EnvelopeKind.FETCHED)

        admitted = self._admit(self._judge(outcomes))
        if not collected <= admitted:
            attempt.participants.without(set(attempt.clients) - admitted)
            raise RetryError("clients that must be left out have been added up already")
        return _grouped([client for client in asked if client in admitted], places, count)

    def _task(self, client: str, group: int) -> Task:
        attempt = self._attempt
        steps = [EnvelopeKind.MASK, EnvelopeKind.MULTIPLIER]
        if client not in attempt.participants.trained:
            steps += (
                [EnvelopeKind.KEY, EnvelopeKind.FETCHED]
                if attempt.plan.bounds
                else [EnvelopeKind.READ]
            )
        return Task(attempt.tag, Answer(attempt.plan, group), attempt.mail.to(client, *steps))

    def _collect(self, clients: list[str], places: dict[str, int]) -> Flow[None]:
        attempt = self._attempt
        order = Collect(attempt.plan, _grouped(clients, places, len(attempt.plan.group_teams)))
        seated = attempt.holders(range(len(attempt.plan.group_teams)))
        outcomes = yield {
            address: Task(
                attempt.tag, order, attempt.mail.to(address, EnvelopeKind.ANSWER, of=clients)
            )
            for address in map(database_address, sorted(seated))
            if address not in attempt.lost
        }
        attempt.mail.drop(EnvelopeKind.ANSWER)
        attempt.leave_out(unheard(outcomes, attempt.parameters.A, clients))
        attempt.accept(outcomes, seated)
        failed = (
            set(map(database_address, seated)) - succeeded(outcomes).keys() - attempt.lost.keys()
        )
        attempt.lost |= {address: outcomes.get(address, Outcome()) for address in failed}

    def _judge(self, outcomes: Outcomes) -> set[str]:
        """Those who answered, if the attempt can go on with them."""
        attempt, answered = self._attempt, set(succeeded(outcomes))
        stop_on_mistakes(outcomes)
        round, undecided = attempt.tag.round, attempt.participants.undecided
        # A client that a database left without its mail gets another chance, in a new attempt.
        stuck = having(outcomes, ProblemKind.UNDECIDED)
        undecided.update(stuck.keys())
        down = bool(attempt.roster.down.keys() & attempt.plan.databases)
        if any(undecided[client] <= _CHANCES[down or bool(attempt.accused)] for client in stuck):
            attempt.roster.suspect(attempt.accused)
            raise RetryError(first_problem(stuck), wait=down)
        if attempt.tag.phase is not Phase.EVALUATE:
            attempt.scheduler.report_absent(round, set(attempt.clients) - answered, outcomes)
            failed = having(outcomes, ProblemKind.REJECTED, ProblemKind.MISTAKE)
            if len(failed) == len(attempt.clients):
                raise RunStoppedError(
                    f"Every client failed in round {round}, so it was not written "
                    f"({first_problem(outcomes)}). Mend the ClientApp or its settings."
                )
        if len(answered) < attempt.parameters.min_clients:
            raise attempt.too_few(len(answered), outcomes)
        return answered

    def _admit(self, answered: set[str]) -> set[str]:
        admitted = answered
        if self._exposure:
            admitted = self._exposure.admit(answered, self._attempt.participants.routers)
        self._attempt.participants.withheld |= admitted != answered
        if not admitted:
            raise TooFewClientsError(
                "the sum would differ from an earlier attempt's by fewer than "
                f"min_clients={self._attempt.parameters.min_clients} clients",
                wait=True,
            )
        if admitted != answered:
            log.warning(
                "Round %d leaves out %d more clients, so that its sum differs from an earlier "
                "attempt's by at least min_clients",
                *(self._attempt.tag.round, len(answered - admitted)),
            )
        return admitted


def _grouped(clients: list[str], places: dict[str, int], count: int) -> Groups:
    return tuple(tuple(c for c in clients if places[c] == group) for group in range(count))
