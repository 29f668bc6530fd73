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
from flwr_fsl.protocol.coordinator import first_sharing, repair
from flwr_fsl.protocol.coordinator.complaints import stop_on_mistakes
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum, Sum
from flwr_fsl.protocol.coordinator.outcomes import first_problem, succeeded
from flwr_fsl.protocol.coordinator.participants import Participants
from flwr_fsl.protocol.coordinator.reading import serve
from flwr_fsl.protocol.coordinator.retries import RetryError, TooFewClientsError, UnfinishedError
from flwr_fsl.protocol.coordinator.roster import DatabaseRoster
from flwr_fsl.protocol.coordinator.scheduler import Flow, Network, Scheduler
from flwr_fsl.protocol.coordinator.training_round import Sampler, Training, TrainingRound, Written
from flwr_fsl.protocol.messages import (
    OWNER,
    EnvelopeKind,
    Phase,
    Read,
    Reading,
    Request,
    Setup,
    Tag,
    Task,
)
from flwr_fsl.protocol.store import Entry, Events, Journal

log = logging.getLogger("flwr.fsl")

TRIES = 12
_LONGEST_PAUSE = 10.0
# A read with empty seats corrects fewer liars, so it first waits this often for a full one.
_GAP_TRIES = 5

T = TypeVar("T")


class Coordinator:
    def __init__(
        self,
        setup: Setup,
        network: Network,
        journal: Journal,
        random: Source,
        training: Training,
    ) -> None:
        self.setup, self.journal, self._random, self._training = setup, journal, random, training
        self.events = copy.deepcopy(journal.entries[-1].events) if journal.entries else Events()
        self.roster = DatabaseRoster(setup, journal, self.events)
        self.scheduler = Scheduler(network, self.roster, random.seed()[:12].hex())
        self._next: TrainingRound | None = None
        self._carriers: list[str] = []
        self._gap_tries = 0

    def share(self, initial: Callable[[Batch], Symbols], sender: str) -> None:
        """Store the initial model as round 0. `initial` gives a batch's vector."""
        flow = partial(first_sharing.share, self.scheduler, initial, sender, self._random)
        commit = self._persist("The first sharing", lambda: self.scheduler.run(flow()))
        self.journal.append(Entry(commit), np.zeros(0, np.uint32))

    def settle(self, carriers: Sequence[str], scan: bool = False) -> None:
        """Deliver the last commit and repair what needs it. `scan` verifies every stored row."""
        self._carriers = list(carriers)
        self.scheduler.run(repair.check(self.scheduler, scan))
        self.roster.check_journal()
        self._heal(urgent=True)

    def train(self, sample: Sampler, another: bool = False, idle: bool = False) -> Entry:
        """Run and commit the next round. If `another` follows, its union travels along.

        An `idle` round trains nothing.
        """
        round = self._next or self._round(len(self.journal.entries), sample)
        following = self._round(round.number + 1, sample) if another else None
        self._next = None
        if idle:
            round.idle()

        def look_ahead() -> Flow[None]:
            with suppress(RetryError):  # That round will go on with its union itself.
                yield from following.find_union(round) if following else ()

        def attempt() -> Written:
            self._carriers = round.participants.invited
            try:
                self.scheduler.run(round.find_union())
                self.scheduler.run(round.weigh())
                written: Written = self.scheduler.run_together(round.write(), look_ahead())[0]
            except TooFewClientsError as error:
                round.lacked_clients(str(error))
                raise
            return written

        written = self._persist(f"Round {round.number}", attempt)
        entry = self._commit(written)
        self._next, self._carriers = following, written.sum.clients
        self._heal(urgent=False)
        return entry

    def evaluate(self, clients: Sequence[str], parts: Sequence[Rows]) -> tally.Metrics:
        """Send the clients the model in parts, and sum the metrics that follow the last."""
        entry, participants = self.journal.entries[-1], Participants(list(clients))
        round, masked = entry.commit.round, None
        name = f"The evaluation of round {round}"

        def feed(rows: Rows) -> None:
            tag = self.scheduler.tag(round, Phase.EVALUATE)
            reading, mail = self._serve(tag, rows, participants.invited)
            tasks = {
                c: Task(tag, Read(reading), mail.to(c, EnvelopeKind.READ))
                for c in participants.invited
            }
            fed = self.scheduler.ask(tasks)
            stop_on_mistakes(fed)
            if lost := set(participants.invited) - succeeded(fed).keys():
                log.warning("%s leaves out %d clients (%s)", name, len(lost), first_problem(fed))
                participants.without(lost)

        def measure() -> tally.Metrics:
            nonlocal masked
            try:
                if not (masked and masked.unfinished):
                    masked = MaskedSum(
                        self.scheduler, round, Phase.EVALUATE, participants, parts[-1]
                    )
                return _totals(self.scheduler.run(masked.run())).metrics or {}
            except TooFewClientsError as error:
                log.warning("%s is skipped: %s", name, error)
                return {}

        for rows in parts[:-1]:
            self._persist(name, partial(feed, rows))
        entry.evaluate_metrics = dict(self._persist(name, measure))
        self.journal.amend(entry)
        return entry.evaluate_metrics

    def export(self) -> Iterator[Request]:
        """The whole model, in pieces addressed to its owner. See `Owner.read`."""

        def fetch(rows: Rows) -> Request:
            tag = self.scheduler.storage_tag()
            reading, mail = self._serve(tag, rows, [OWNER])
            task = Task(tag, Read(reading), mail.to(OWNER, EnvelopeKind.READ))
            return Request(self.setup, self.roster.head, (task,))

        for rows in pieces(self.setup):
            yield self._persist("Reading the model", partial(fetch, rows))

    def save_events(self) -> None:
        """Record the events since the last commit, such as the repairs that follow it."""
        entry = self.journal.entries[-1]
        if entry.events != self.events:
            entry.events = copy.deepcopy(self.events)
            self.journal.amend(entry)

    def _round(self, number: int, sample: Sampler) -> TrainingRound:
        return TrainingRound(self.scheduler, number, sample, self._training)

    def _serve(self, tag: Tag, rows: Rows, receivers: Sequence[str]) -> tuple[Reading, Mail]:
        reading, mail = self.scheduler.run(serve(self.scheduler, tag, rows, receivers))
        self._gap_tries = self._gap_tries + 1 if reading.gaps else 0
        if 0 < self._gap_tries <= _GAP_TRIES:
            raise RetryError(f"only databases {sorted(reading.asked)} served", wait=True)
        return reading, mail

    def _commit(self, written: Written) -> Entry:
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
        self.events.skipped_rounds += written.skipped
        entry.events, before = copy.deepcopy(self.events), self.roster.head
        self.journal.append(entry, written.rows)
        self.roster.staged(written.sum.databases, before, written.commit)
        return entry

    def _heal(self, urgent: bool) -> None:
        if self.journal.entries:
            self.scheduler.run(repair.heal(self.scheduler, self._carriers, urgent))

    def _persist(self, name: str, attempt: Callable[[], T]) -> T:
        """Try something a bounded number of times, then stop the run and say why."""
        failures = setbacks = 0
        while True:
            try:
                return attempt()
            except RetryError as error:
                reason, wait, again = str(error), error.wait, not isinstance(error, UnfinishedError)
            # An attempt limits its own setbacks, and then counts as one failure.
            failures, setbacks = failures + again, 0 if again else setbacks + 1
            if failures == TRIES:
                raise RunStoppedError(
                    f"{name} failed {TRIES} times and wrote nothing: {reason}. All committed "
                    "rounds are intact. Bring the missing parties back, then resume."
                )
            log.info("%s %s: %s", name, "starts again" if again else "waits", reason)
            self.events.retries += again
            pause = min(0.1 * 2 ** (setbacks or failures), _LONGEST_PAUSE)
            self.scheduler.network.pause(pause if wait else 0)
            if wait:
                self.scheduler.run(repair.check(self.scheduler))
            self._heal(urgent=failures + setbacks > 1)


def _totals(result: Sum) -> tally.Totals:
    totals = tally.totals(result.tally)
    if totals.metrics is None:
        log.warning("The metrics are dropped: every client must report the same names")
    return totals
