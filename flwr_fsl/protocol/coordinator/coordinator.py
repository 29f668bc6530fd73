"""The coordinator: it orders the phases, retries them and decides what is committed.

It holds no secret, opens no envelope and adds up nothing.
"""

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol import precision, tally
from flwr_fsl.protocol.batch import Batch, Rows, pieces
from flwr_fsl.protocol.coordinator import first_sharing, growing, repair
from flwr_fsl.protocol.coordinator.attempt import Terms
from flwr_fsl.protocol.coordinator.complaints import AppsFailedError, stop_on_mistakes
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum, Sum
from flwr_fsl.protocol.coordinator.outcomes import Flow, first_problem, succeeded
from flwr_fsl.protocol.coordinator.reading import Reads
from flwr_fsl.protocol.coordinator.retries import (
    BadUpdatesError,
    RetryError,
    TooFewClientsError,
    UnfinishedError,
)
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.coordinator.roster import DatabaseRoster
from flwr_fsl.protocol.coordinator.scheduler import Network, Scheduler
from flwr_fsl.protocol.coordinator.training_round import Sampler, Training, TrainingRound, Written
from flwr_fsl.protocol.messages import (
    OWNER,
    Commit,
    EnvelopeKind,
    Phase,
    Read,
    Request,
    Setup,
    Task,
)
from flwr_fsl.protocol.store import Entry, Events, Journal

log = logging.getLogger("flwr.fsl")

# The pause before another try doubles each time, from twice the first of these up to the second.
_PAUSE_UNIT = 0.1
_LONGEST_PAUSE = 10.0
_SESSION_BYTES = 12

T = TypeVar("T")


class Coordinator:
    """One session: it takes up the journal where that ends, and lasts until the process stops."""

    def __init__(
        self,
        setup: Setup,
        network: Network,
        journal: Journal,
        random: Source,
        training: Training,
    ) -> None:
        self.setup = setup
        self.journal = journal
        self._random = random
        self._training = training
        self.events = copy.deepcopy(journal.entries[-1].events) if journal.entries else Events()
        self.roster = DatabaseRoster(setup, journal, self.events)
        session = random.seed()[:_SESSION_BYTES].hex()
        self.scheduler = Scheduler(network, self.roster, session)
        self._reads = Reads(self.scheduler)
        self._next_round: TrainingRound | None = None  # whose union has travelled ahead
        self._carriers: list[str] = []  # the clients that are asked to carry repairs

    def share(self, initial: Callable[[Batch], Symbols], sender: str) -> None:
        """Store the initial model as round 0. `initial` gives a batch's vector."""

        def try_sharing() -> Commit:
            flow = first_sharing.share(self.scheduler, initial, sender, self._random)
            return self.scheduler.run(flow)

        commit = self._persist("The first sharing", try_sharing, RetryState())
        self.journal.append(Entry(commit), rows=np.zeros(0, np.uint32))

    def grow(self, rows: Sequence[int], initial: Callable[[Batch], Symbols], sender: str) -> None:
        """Commit a growth to so many rows in each segment. `initial` gives the new rows' vectors.

        Call `settle` before it, and again after it, which delivers the commit.
        """

        def try_growing() -> Setup:
            after = growing.grown(self.setup, rows, self._random)
            self.scheduler.run(growing.stage(self.scheduler, after, initial, sender, self._random))
            return after

        self.setup = self._persist("The growth", try_growing, RetryState())
        self.journal.grow(self.setup)
        self.roster.grown(self.setup)

    def settle(self, carriers: Sequence[str], scan: bool = False) -> None:
        """Deliver the last commit and repair what needs it. `scan` verifies every stored row."""
        self._carriers = list(carriers)
        self.scheduler.run(repair.check(self.scheduler, scan=scan))
        self.roster.check_journal()
        self._heal(urgent=True)

    def train(self, sample: Sampler, another: bool = False, idle: bool = False) -> Entry:
        """Run and commit the next round. If `another` follows, its union travels along.

        An `idle` round trains nothing.
        """
        round = self._next_round
        if round is None:
            round = self._new_round(len(self.journal.entries), sample)
        following = self._new_round(round.number + 1, sample) if another else None
        self._next_round = None
        if idle:
            round.idle()

        try_round = partial(self._try_round, round, following)
        written = self._persist(f"Round {round.number}", try_round, round.retries)
        entry = self._commit(written)
        self._next_round = following
        self._carriers = written.sum.clients
        self._heal(urgent=False)
        return entry

    def evaluate(self, clients: Sequence[str], parts: Sequence[Rows]) -> tally.Metrics:
        """Send the clients the model in parts, and sum the metrics that follow the last."""
        entry = self.journal.entries[-1]
        round = entry.commit.round
        name = f"The evaluation of round {round}"
        retries = RetryState(list(clients))
        *first_parts, last_part = parts

        for rows in first_parts:
            self._persist(name, partial(self._send_part, name, round, rows, retries), retries)
        terms = Terms(round, Phase.EVALUATE, rows=last_part)
        metrics = self._persist(name, partial(self._sum_metrics, name, terms, retries), retries)
        entry.evaluate_metrics = dict(metrics)
        self.journal.amend(entry)
        return entry.evaluate_metrics

    def export(self) -> Iterator[Request]:
        """The whole model, in pieces addressed to its owner. See `Owner.read`."""

        def fetch(rows: Rows) -> Request:
            tag = self.scheduler.storage_tag()
            reading, mail = self._reads.serve(tag, rows, [OWNER])
            task = Task(tag, Read(reading), mail.to(OWNER, EnvelopeKind.READ))
            return Request(self.setup, self.roster.head, (task,))

        for rows in pieces(self.setup):
            yield self._persist("Reading the model", partial(fetch, rows), RetryState())

    def save_events(self) -> None:
        """Record the events since the last commit, such as the repairs that follow it."""
        entry = self.journal.entries[-1]
        if entry.events != self.events:
            entry.events = copy.deepcopy(self.events)
            self.journal.amend(entry)

    def _new_round(self, number: int, sample: Sampler) -> TrainingRound:
        return TrainingRound(self.scheduler, number, sample, self._training)

    def _try_round(self, round: TrainingRound, following: TrainingRound | None) -> Written:
        self._carriers = round.retries.invited
        try:
            self.scheduler.run(round.find_union())
            self.scheduler.run(round.weigh())
            results = self.scheduler.run_together(round.write(), _look_ahead(round, following))
        except TooFewClientsError as error:
            round.lacked_clients(error)
            raise
        written: Written = results[0]
        return written

    def _commit(self, written: Written) -> Entry:
        """Append the round to the journal. Databases apply it when their next request says so."""
        totals = _totals(written.sum)
        entry = Entry(
            written.commit,
            clients=[] if written.void else sorted(written.sum.clients),
            union=len(written.rows),
            examples=totals.examples,
            train_metrics=totals.metrics or {},
            decayed=totals.decayed,
        )
        precision.record(entry, written.sum.tally)
        self.events.clipped += sum(entry.clipped.values()) + sum(entry.clamped.values())
        if written.skipped:
            self.events.skipped_rounds += 1
        entry.events = copy.deepcopy(self.events)

        before = self.roster.head
        self.journal.append(entry, written.rows)
        self.roster.staged(written.sum.databases, before, written.commit)
        return entry

    def _send_part(self, name: str, round: int, rows: Rows, retries: RetryState) -> None:
        """Have the clients evaluate a part of the model that is not the last."""
        tag = self.scheduler.tag(round, Phase.EVALUATE)
        reading, mail = self._reads.serve(tag, rows, retries.invited)
        tasks = {
            client: Task(tag, Read(reading), mail.to(client, EnvelopeKind.READ))
            for client in retries.invited
        }
        outcomes = self.scheduler.ask(tasks)
        stop_on_mistakes(outcomes)
        lost = set(retries.invited) - succeeded(outcomes).keys()
        if lost:
            log.warning("%s leaves out %d clients (%s)", name, len(lost), first_problem(outcomes))
            retries.leave_out(lost)

    def _sum_metrics(self, name: str, terms: Terms, retries: RetryState) -> tally.Metrics:
        new_attempt = partial(MaskedSum, self.scheduler, terms, retries)
        try:
            result = self.scheduler.run(retries.run(new_attempt))
        except TooFewClientsError as error:
            log.warning("%s is skipped: %s", name, error)
            return {}
        return _totals(result).metrics or {}

    def _heal(self, urgent: bool) -> None:
        if self.journal.entries:
            self.scheduler.run(repair.heal(self.scheduler, self._carriers, urgent=urgent))

    def _persist(self, name: str, try_once: Callable[[], T], retries: RetryState) -> T:
        """Try something until it works, or stop the run and say why: rule 1 of `retry_state`."""
        retries.failures = 0
        while True:
            try:
                return try_once()
            except UnfinishedError as error:
                log.info("%s waits: %s", name, error)
                wait = error.wait
            except RetryError as error:
                retries.count_failure()
                if retries.has_failed_too_often:
                    raise _given_up(name, retries.failures, error) from None
                log.info("%s starts again: %s", name, error)
                self.events.retries += 1
                wait = error.wait
            self._recover(retries, wait=wait)

    def _recover(self, retries: RetryState, wait: bool) -> None:
        """Between two tries: repair stale databases. With `wait`, first pause and see who is back.

        Without `wait`, the next attempt begins at once, among the databases that are still live.
        """
        if wait:
            count = retries.setbacks if retries.setbacks else retries.failures
            self.scheduler.network.pause(min(_PAUSE_UNIT * 2**count, _LONGEST_PAUSE))
            self.scheduler.run(repair.check(self.scheduler))
        else:
            self.scheduler.network.pause(seconds=0)
        self._heal(urgent=retries.failures + retries.setbacks > 1)


def _given_up(name: str, failures: int, last: RetryError) -> RunStoppedError:
    """The error that ends a run after so many failures, with a remedy for the last of them."""
    facts = (
        f"{name} failed {failures} times and wrote nothing: {last}. All committed rounds are "
        "intact."
    )
    if not isinstance(last, BadUpdatesError):
        return RunStoppedError(f"{facts} Bring the missing parties back, then resume.")
    remedy = "Mend the ClientApp or its settings on the clients that failed"
    if last.wait:
        remedy += ", or bring the missing ones back"
    return AppsFailedError(f"{facts} {remedy}, then resume.")


def _look_ahead(round: TrainingRound, following: TrainingRound | None) -> Flow[None]:
    """Find the next round's union in the exchanges of this round's write.

    When the write fails, this flow is dropped wherever it is. It begins again with the write's
    next try, by the same rules as after a failure of its own.
    """
    if following is None:
        return
    # If the union fails, the next round goes on with its union when its own turn comes.
    with suppress(RetryError):
        yield from following.find_union(before=round)


def _totals(result: Sum) -> tally.Totals:
    totals = tally.totals(result.tally)
    if totals.metrics is None:
        log.warning("The metrics are dropped: every client must report the same names")
    return totals
