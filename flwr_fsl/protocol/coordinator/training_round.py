"""One round from its union to its write, through all the attempts that it may take."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows, unpack_rows
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum, Sum
from flwr_fsl.protocol.coordinator.participants import Participants
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.coordinator.scheduler import Flow, Scheduler
from flwr_fsl.protocol.messages import Bounds, Commit, Noise, Phase, Sizes, WeightTotals
from flwr_fsl.protocol.store import Journal
from flwr_fsl.protocol.unions.kinds import after_overflow, cells_for, expected_rows
from flwr_fsl.protocol.weighting import WEIGHTINGS

log = logging.getLogger("flwr.fsl")

# (round, how often the round has lacked clients) → the clients to invite
Sampler = Callable[[int, int], list[str]]

# After lacking clients so often, a round that only privacy keeps from going on is given up.
_SHORTAGES_BEFORE_SKIPPING = 5
_ROUNDS_REMEMBERED = 4


@dataclass
class Written:
    """A write that enough databases have staged."""

    commit: Commit
    rows: Rows
    sum: Sum
    void: bool
    skipped: bool  # void, though it was meant to train


@dataclass(frozen=True)
class Training:
    """What the plans of all rounds have in common."""

    arrays: Sizes = ()
    bounds: Bounds = ()
    server_lr: float = 1.0
    # Only with privacy:
    noise: Noise | None = None
    per_round: int = 0
    seed: int = 0  # of the order in which clients take their turns


class TrainingRound:
    """Each flow raises `RetryError` or makes progress, and is run again until it returns."""

    _FIRST_SUM = Phase.UNION

    def __init__(
        self, scheduler: Scheduler, number: int, sample: Sampler, training: Training
    ) -> None:
        self.number, self._scheduler, self._sample = number, scheduler, sample
        self._journal, self._setup = scheduler.roster.journal, scheduler.roster.setup
        self.participants = Participants(self.first_clients(self._journal, number, sample))
        self._attempt: MaskedSum | None = None
        self._rows: Rows | None = None
        self._weights: WeightTotals | None = None  # None until Σn is known
        self._shortages, self._withheld, self._idle = 0, False, False
        self._training, self._bounds = training, training.bounds
        self._expected = 0.0  # rows in the union, by its last attempt

    @classmethod
    def first_clients(cls, journal: Journal, number: int, sample: Sampler) -> list[str]:
        """After a crash, only the clients of the last routed attempt can be summed again."""
        earlier = journal.routed(number, cls._FIRST_SUM)
        return list(earlier[-1]) if earlier else sample(number, 0)

    def find_union(self, before: "TrainingRound | None" = None) -> Flow[None]:
        """`before` is the round whose write this union travels with.

        A client declares its rows only once it has been asked to train that round.
        """
        if self._rows is not None:
            return
        while True:
            cells = cells_for(
                self._setup, len(self.participants.invited), self._expected or self._guess(before)
            )
            found = yield from self._sum(Phase.UNION, before, cells=cells)
            if not found.opened.overflow:
                break
            if not cells:
                raise RetryError("the databases say that a union without a sketch has overflowed")
            self._expected = after_overflow(cells, found.opened.overflow)
        members, weighting = set(found.clients), WEIGHTINGS[self._setup.parameters.weighting]
        self._invite([client for client in self.participants.invited if client in members])
        self._rows = unpack_rows(found.opened.rows, self._setup)
        if not weighting.needs_total:
            self._weights = WeightTotals(products=found.opened.products)
        elif not found.tally[tally.UNCOUNTED]:
            self._weights = WeightTotals(tally.examples_in(found.tally))

    def weigh(self) -> Flow[None]:
        """Sum the example counts, where some client learns its own only by training."""
        if self._weights is None:
            self._reweigh((yield from self._sum(Phase.WEIGH)))

    def write(self) -> Flow[Written]:
        assert self._rows is not None and self._weights
        arrays, server_lr = self._training.arrays, self._training.server_lr
        written = yield from self._sum(Phase.WRITE, arrays=arrays, server_lr=server_lr)
        if written.tally[tally.UNCOUNTED]:
            self._reweigh(written)
            raise RetryError("a client's number of examples has changed")
        assert written.opened.staged
        void = self._weights.void
        return Written(written.opened.staged, self._rows, written, void, void and not self._idle)

    def idle(self) -> None:
        """Train nothing. The round is still committed, so that later ones keep their numbers."""
        self._rows, self._weights, self._idle = (
            np.zeros(0, np.uint32),
            WeightTotals(void=True),
            True,
        )
        self._attempt = None
        self._invite(self._sample(self.number, self._shortages))

    def lacked_clients(self, reason: str) -> None:
        """Choose how to go on: with the same clients, with others, or not at all."""
        self._shortages += 1
        routed = bool(self._journal.routed(self.number, Phase.WRITE))
        hindered = routed or self._withheld or self.participants.withheld
        if self._idle:
            self.idle()
        elif hindered and self._shortages >= _SHORTAGES_BEFORE_SKIPPING:
            self._skip(reason)
        elif not routed:  # A routed write can take no other clients, so it waits for its own.
            self._invite(self._sample(self.number, self._shortages))
            self._rows = self._weights = None

    @property
    def _is_void(self) -> bool:
        return bool(self._weights and self._weights.void)

    def _skip(self, reason: str) -> None:
        if not self._is_void:
            log.warning(
                "Round %d is skipped, and leaves the model as it is: %s", self.number, reason
            )
        self._rows, self._weights = np.zeros(0, np.uint32), WeightTotals(void=True)
        self._invite(self._sample(self.number, self._shortages))

    def _guess(self, before: "TrainingRound | None") -> float:
        """How many rows the union may have."""
        sizes = [entry.union for entry in self._journal.entries[-_ROUNDS_REMEMBERED:]]
        sizes += [len(before._rows)] if before and before._rows is not None else []
        return expected_rows(self._setup, self._bounds, len(self.participants.invited), sizes)

    def _sum(self, phase: Phase, before: "TrainingRound | None" = None, **fields: Any) -> Flow[Sum]:
        if not (self._attempt and self._attempt.unfinished):
            fields |= {"weights": self._weights or WeightTotals(), "bounds": self._bounds}
            self._attempt = MaskedSum(
                self._scheduler, self.number, phase, self.participants, self._rows, **fields
            )
        return (yield from self._attempt.run(partial(self._may_ask, before)))

    def _may_ask(self, before: "TrainingRound | None") -> bool:
        write = before and before._attempt
        return not write or write.asked_all

    def _reweigh(self, counted: Sum) -> None:
        self.participants.without(set(self.participants.invited) - set(counted.clients))
        self._weights = WeightTotals(tally.examples_in(counted.tally), weighed=True)

    def _invite(self, clients: list[str]) -> None:
        self._withheld |= self.participants.withheld
        self.participants = Participants(clients, unfit=self.participants.unfit)
