"""One round: its union, perhaps a weighing, and its write. Each is a masked sum."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows, unpack_rows
from flwr_fsl.protocol.coordinator.attempt import Terms
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum, Sum
from flwr_fsl.protocol.coordinator.outcomes import Flow
from flwr_fsl.protocol.coordinator.retries import RetryError, TooFewClientsError
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.messages import Bounds, Commit, Noise, Phase, Sizes, WeightTotals
from flwr_fsl.protocol.store import Journal
from flwr_fsl.protocol.unions.kinds import after_overflow, cells_for, expected_rows
from flwr_fsl.protocol.weighting import WEIGHTINGS

log = logging.getLogger("flwr.fsl")

# It is given the round and how often that has started over, and returns the clients to invite.
Sampler = Callable[[int, int], list[str]]

_FIRST_TRY = 0
_ROUNDS_REMEMBERED = 4  # when guessing the size of a union


@dataclass
class Written:
    """A write that enough databases have staged."""

    commit: Commit
    rows: Rows
    sum: Sum
    void: bool  # whether it leaves the model as it is
    skipped: bool  # whether it is void, though it was meant to train


@dataclass(frozen=True)
class Training:
    """What the plans of all rounds have in common."""

    arrays: Sizes = ()
    bounds: Bounds = ()
    server_lr: float = 1.0
    # The rest is for differential privacy only.
    noise: Noise | None = None  # of a write
    per_round: int = 0  # how many clients a round invites
    rounds: int = 0  # the last round that is planned
    seed: int = 0  # of the order in which clients take their turns


class TrainingRound:
    """The coordinator runs `find_union`, `weigh` and `write` in turn, until the write returns.

    After a `RetryError` it begins with `find_union` again. A sum whose result is known returns at
    once, so the round goes on with the one that failed.
    """

    def __init__(
        self, scheduler: Scheduler, number: int, sample: Sampler, training: Training
    ) -> None:
        self.number = number
        self._scheduler = scheduler
        self._sample = sample
        self._training = training
        self._journal = scheduler.roster.journal
        self._setup = scheduler.roster.setup
        self.retries = RetryState(self.first_clients(self._journal, number, sample))

        self._rows: Rows | None = None  # None until the union is known
        self._weights: WeightTotals | None = None  # None until Σn is known
        self._expected_rows = 0.0  # by a sketch that has overflowed, if one has
        self._idle = False

    @staticmethod
    def first_clients(journal: Journal, number: int, sample: Sampler) -> list[str]:
        """The round's sample. After a crash, it is the clients of the last routed union."""
        earlier = journal.routed(number, Phase.UNION)
        if earlier:
            return list(earlier[-1])
        return sample(number, _FIRST_TRY)

    def find_union(self, before: "TrainingRound | None" = None) -> Flow[None]:
        """Find the rows that any client needs. `before` is a round whose write travels along."""
        if self._rows is not None:
            return
        found = yield from self._sum_memberships(before)
        self.retries.keep_only(found.clients)
        self.retries.start_over(self.retries.invited)
        self._rows = unpack_rows(found.opened.rows, self._setup)

        weighting = WEIGHTINGS[self._setup.parameters.weighting]
        if not weighting.needs_total:
            self._weights = WeightTotals(products=found.opened.products)
        elif not found.tally[tally.UNCOUNTED]:
            self._weights = WeightTotals(examples=tally.examples_in(found.tally))

    def weigh(self) -> Flow[None]:
        """Sum the example counts, where some client learns its own only by training."""
        if self._weights is not None:
            return
        counted = yield from self._sum(self._terms(Phase.WEIGH))
        self._reweigh(counted)

    def write(self) -> Flow[Written]:
        """Sum the weighted increments, and have the databases stage the rows that result."""
        assert self._rows is not None
        terms = replace(
            self._terms(Phase.WRITE),
            arrays=self._training.arrays,
            server_lr=self._training.server_lr,
        )
        written = yield from self._sum_increments(terms)
        if written.tally[tally.UNCOUNTED]:
            self._reweigh(written)
            raise RetryError("a client's number of examples has changed")
        assert written.opened.staged
        return Written(
            commit=written.opened.staged,
            rows=self._rows,
            sum=written,
            void=self._is_void,
            skipped=self._is_void and not self._idle,
        )

    def idle(self) -> None:
        """Train nothing. The round is still committed, so that later ones keep their numbers."""
        self._idle = True
        self.retries.drop_attempt()
        self._make_void()

    def lacked_clients(self, error: TooFewClientsError) -> None:
        """Choose how to go on after a shortage: rule 6 of `retry_state`."""
        retries = self.retries
        retries.shortages += 1
        write_was_routed = bool(self._journal.routed(self.number, Phase.WRITE))
        hindered = write_was_routed or retries.withheld
        if self._idle:
            self.idle()
        elif hindered and retries.out_of_patience:
            self._skip(str(error))
        elif not write_was_routed:
            self._sample_again()
            self._rows = None
            self._weights = None

    def _sum_memberships(self, before: "TrainingRound | None") -> Flow[Sum]:
        """The union's masked sum. It is repeated with a larger sketch while that overflows."""
        while True:
            rows = self._expected_rows
            if not rows:
                rows = self._guess_rows(before)
            cells = cells_for(self._setup, len(self.retries.invited), rows)
            terms = replace(self._terms(Phase.UNION), cells=cells)
            found = yield from self._sum(terms, may_ask=partial(_has_asked_all, before))
            if not found.opened.overflow:
                return found
            if not cells:
                raise RetryError("the databases say that a union without a sketch has overflowed")
            self._expected_rows = after_overflow(cells, found.opened.overflow)

    def _sum_increments(self, terms: Terms) -> Flow[Sum]:
        """The write's masked sum."""
        return self._sum(terms)

    def _guess_rows(self, before: "TrainingRound | None") -> float:
        """How many rows the union may have, going by the last rounds."""
        sizes = [entry.union for entry in self._journal.entries[-_ROUNDS_REMEMBERED:]]
        if before and before._rows is not None:
            sizes.append(len(before._rows))
        clients = len(self.retries.invited)
        return expected_rows(self._setup, self._training.bounds, clients, sizes)

    def _terms(self, phase: Phase) -> Terms:
        """What all of the round's sums have in common, as far as it is known by now."""
        return Terms(
            round=self.number,
            phase=phase,
            rows=self._rows,
            bounds=self._training.bounds,
            weights=WeightTotals() if self._weights is None else self._weights,
        )

    def _sum(self, terms: Terms, may_ask: Callable[[], bool] = lambda: True) -> Flow[Sum]:
        def new_attempt() -> MaskedSum:
            return MaskedSum(self._scheduler, terms, self.retries, may_ask=may_ask)

        return self.retries.run(new_attempt)

    def _reweigh(self, counted: Sum) -> None:
        """Take Σn from this sum, and go on with only the clients that it covers."""
        self.retries.keep_only(counted.clients)
        self._weights = WeightTotals(examples=tally.examples_in(counted.tally), weighed=True)

    @property
    def _is_void(self) -> bool:
        return self._weights is not None and self._weights.void

    def _skip(self, reason: str) -> None:
        if not self._is_void:
            log.warning(
                "Round %d is skipped, and leaves the model as it is: %s", self.number, reason
            )
        self._make_void()

    def _make_void(self) -> None:
        """Turn the round into a write of no rows, which any clients can carry."""
        self._rows = np.zeros(0, np.uint32)
        self._weights = WeightTotals(void=True)
        self._sample_again()

    def _sample_again(self) -> None:
        self.retries.start_over(self._sample(self.number, self.retries.shortages))


def _has_asked_all(round: TrainingRound | None) -> bool:
    """Whether this round's write has asked its last clients to train.

    The next round's union waits for that, because a client's next rows may depend on its training.
    """
    if round is None or round.retries.attempt is None:
        return True
    return round.retries.attempt.asked_all
