"""The coordinator: it orders the phases, retries them and decides what is committed.

It holds no secret, opens no envelope and adds up nothing.
"""

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol import tally, upkeep
from flwr_fsl.protocol.batch import Batch, Rows, pieces, unpack_rows
from flwr_fsl.protocol.masked_sum import Guests, MaskedSum, Sum, TooFewClientsError
from flwr_fsl.protocol.messages import OWNER, Blob, Commit, Feed, Phase, Request, Setup, Step, Task
from flwr_fsl.protocol.roster import RetryError, Roster, ShortageError
from flwr_fsl.protocol.store import Entry, Events, Journal
from flwr_fsl.protocol.switchboard import Flow, Network, Switchboard, first_problem, succeeded

log = logging.getLogger("flwr.fsl")

TRIES = 12
_LONGEST_PAUSE = 10.0

T = TypeVar("T")
# (round, how often the round has lacked clients) → the clients to invite
Sampler = Callable[[int, int], list[str]]


@dataclass
class _Union:
    round: int
    guests: Guests
    rows: Rows
    products: Blob
    examples: int | None  # None until the clients have trained and been weighed
    weighed: bool = False

    def reweigh(self, counted: Sum) -> None:
        """Take Σn from a sum that followed training."""
        self.guests.without(set(self.guests.invited) - set(counted.clients))
        self.examples, self.weighed = _counts(counted)[0], True


def _counts(result: Sum) -> tuple[int, int]:
    """Σn, and how many clients did not know their count beforehand."""
    counts = np.frombuffer(result.opened.tally.data, tally.FIELD.dtype)
    return int(counts[tally.EXAMPLES]), int(counts[tally.UNCOUNTED])


class Coordinator:
    def __init__(self, setup: Setup, network: Network, journal: Journal, random: Source) -> None:
        self.setup, self.journal, self._random = setup, journal, random
        self.events = copy.deepcopy(journal.entries[-1].events) if journal.entries else Events()
        self.roster = Roster(setup, journal, self.events)
        self.board = Switchboard(network, self.roster, random.seed()[:12].hex())
        self._union: _Union | None = None
        self._carriers: list[str] = []

    def share(self, initial: Callable[[Batch], Symbols], sender: str) -> None:
        """Store the initial model as round 0. `initial` gives a batch's vector."""
        flow = partial(upkeep.share, self.board, initial, sender, self._random)
        commit = self._persist("The first sharing", lambda: self.board.run(flow()))
        self.journal.append(Entry(commit), np.zeros(0, np.uint32))

    def settle(self, carriers: Sequence[str], scan: bool = False) -> None:
        """Deliver the last commit and repair what needs it. `scan` verifies every stored row."""
        self._carriers = list(carriers)
        self.board.run(upkeep.check(self.board, scan))
        self.roster.check_journal()
        self._heal()

    def train(self, sample: Sampler, another: bool = False) -> Entry:
        """Run and commit the next round. If `another` follows, its union travels along."""
        round, shortages = len(self.journal.entries), 0
        guests = self._union.guests if self._union else Guests(sample(round, 0))

        def attempt() -> tuple[_Union, tuple[Commit, Sum], _Union | None]:
            nonlocal shortages, guests
            self._carriers = guests.invited
            try:
                union = self._union = self._union or self.board.run(self._find_union(round, guests))
                if union.examples is None:
                    weighing = MaskedSum(self.board, round, Phase.WEIGH, union.guests, union.rows)
                    union.reweigh(self.board.run(weighing.run()))
                ahead = [self._look_ahead(round + 1, sample)] if another else []
                written, *following = self.board.run_together(self._write(union), *ahead)
                return union, written, following[0] if following else None
            except TooFewClientsError:
                shortages += 1
                self._union, guests = None, Guests(sample(round, shortages))
                raise

        union, (commit, written), self._union = self._persist(f"Round {round}", attempt)
        entry = self._commit(union, commit, written)
        self._carriers = written.clients
        self._heal(urgent=False)
        return entry

    def evaluate(self, clients: Sequence[str], parts: Sequence[Rows]) -> tally.Metrics:
        """Send the clients the model in parts, and sum the metrics that follow the last."""
        entry, guests = self.journal.entries[-1], Guests(list(clients))
        name = f"The evaluation of round {entry.commit.round}"

        def feed(rows: Rows) -> Flow[None]:
            tag = self.board.tag(entry.commit.round, Phase.EVALUATE)
            reading, mail = yield from upkeep.serve(self.board, tag, rows, guests.invited)
            fed = yield {c: Task(tag, Feed(reading), mail.to(c, Step.READ)) for c in guests.invited}
            if lost := set(guests.invited) - succeeded(fed).keys():
                log.warning("%s leaves out %d clients (%s)", name, len(lost), first_problem(fed))
                guests.without(lost)

        def measure() -> Flow[tally.Metrics]:
            try:
                masked = MaskedSum(
                    self.board, entry.commit.round, Phase.EVALUATE, guests, parts[-1]
                )
                return self._totals((yield from masked.run())).metrics or {}
            except TooFewClientsError as error:
                log.warning("%s is skipped: %s", name, error)
                return {}

        for rows in parts[:-1]:
            self._persist(name, partial(lambda rows: self.board.run(feed(rows)), rows))
        entry.evaluate_metrics = dict(self._persist(name, lambda: self.board.run(measure())))
        self.journal.amend(entry)
        return entry.evaluate_metrics

    def export(self) -> Iterator[Request]:
        """The whole model, in pieces addressed to its owner. See `owner.read_piece`."""

        def fetch(rows: Rows) -> Request:
            tag = self.board.tag(len(self.journal.entries) - 1, Phase.UPKEEP)
            reading, mail = self.board.run(upkeep.serve(self.board, tag, rows, [OWNER]))
            task = Task(tag, Feed(reading), mail.to(OWNER, Step.READ))
            return Request(self.setup, self.roster.head, (task,))

        for rows in pieces(self.setup):
            yield self._persist("Reading the model", partial(fetch, rows))

    def save_events(self) -> None:
        """Record the events since the last commit, such as the repairs that follow it."""
        entry = self.journal.entries[-1]
        if entry.events != self.events:
            entry.events = copy.deepcopy(self.events)
            self.journal.amend(entry)

    def _find_union(self, round: int, guests: Guests) -> Flow[_Union]:
        found = yield from MaskedSum(self.board, round, Phase.UNION, guests).run()
        examples, uncounted = _counts(found)
        members, by_examples = set(found.clients), self.setup.parameters.weighting == "examples"
        return _Union(
            round,
            Guests([client for client in guests.invited if client in members]),
            unpack_rows(found.opened.rows, self.setup),
            found.opened.products,
            (None if uncounted else examples) if by_examples else 0,
        )

    def _look_ahead(self, round: int, sample: Sampler) -> Flow[_Union | None]:
        try:
            return (yield from self._find_union(round, Guests(sample(round, 0))))
        except RetryError:
            return None  # The round will find its union itself.

    def _write(self, union: _Union) -> Flow[tuple[Commit, Sum]]:
        masked = MaskedSum(self.board, union.round, Phase.WRITE, union.guests, union.rows)
        written = yield from masked.run(
            examples=union.examples or 0, weighed=union.weighed, products=union.products
        )
        if _counts(written)[1]:
            union.reweigh(written)
            raise RetryError("a client's number of examples has changed")
        return masked.tag.commit, written

    def _commit(self, union: _Union, commit: Commit, written: Sum) -> Entry:
        totals = self._totals(written)
        if totals.clipped or totals.clamped:
            log.warning(
                "Round %d clipped %d increments and %d weights to the fixed-point range. "
                "Lower the learning rate or fraction_bits",
                *(union.round, totals.clipped, totals.clamped),
            )
            self.events.clipped += totals.clipped + totals.clamped
        entry = Entry(
            commit,
            clients=sorted(written.clients),
            union=len(union.rows),
            examples=totals.examples,
            train_metrics=totals.metrics or {},
            events=copy.deepcopy(self.events),
        )
        before = self.roster.head
        self.journal.append(entry, union.rows)
        self.roster.staged(written.databases, before, commit)
        return entry

    def _totals(self, result: Sum) -> tally.Totals:
        totals = tally.totals(tally.FIELD.parse(result.opened.tally.data, tally.LONG))
        if totals.metrics is None:
            log.warning("The metrics are dropped: every client must report the same names")
        return totals

    def _heal(self, urgent: bool = True) -> None:
        if self.journal.entries:
            self.board.run(upkeep.heal(self.board, self._carriers, urgent))

    def _persist(self, name: str, attempt: Callable[[], T]) -> T:
        """Try something a bounded number of times, then stop the run and say why."""
        for failures in range(1, TRIES + 1):
            try:
                return attempt()
            except RetryError as error:
                reason, short = str(error), isinstance(error, ShortageError)
            if failures == TRIES:
                break
            log.info("%s starts again: %s", name, reason)
            self.events.retries += 1
            self.board.network.pause(min(0.1 * 2**failures, _LONGEST_PAUSE) if short else 0)
            if short:
                self.board.run(upkeep.check(self.board))
            self._heal()
        raise RunStoppedError(
            f"{name} failed {TRIES} times and wrote nothing: {reason}. All committed rounds are "
            "intact. Bring the missing parties back, then resume."
        )
