"""The coordinator of a run with differential privacy: one selection, then rounds without unions."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from flwr_fsl.protocol.batch import Rows, pack_rows, unpack_rows
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum, Sum
from flwr_fsl.protocol.coordinator.participants import Participants
from flwr_fsl.protocol.coordinator.scheduler import Flow, Scheduler
from flwr_fsl.protocol.coordinator.spending import Spending
from flwr_fsl.protocol.coordinator.training_round import Sampler, Training, TrainingRound
from flwr_fsl.protocol.messages import Blob, Noise, Phase, Setup, WeightTotals
from flwr_fsl.protocol.parameters import MAX_CLIENTS
from flwr_fsl.protocol.store import Entry, Journal, Selected


def selected_rows(journal: Journal, setup: Setup) -> Rows | None:
    found = [record.rows for record in journal.privacy if isinstance(record, Selected)]
    return unpack_rows(Blob(found[-1]), setup) if found else None


class DPCoordinator(Coordinator):
    """Its `Training` has the noise of a write. Its sampler returns all who are connected."""

    @cached_property
    def spending(self) -> Spending:
        assert self.setup.parameters.privacy
        return Spending(self.journal, self.setup.parameters.privacy)

    def select(
        self, clients: Callable[[], Sequence[str]], noise: Noise | None, frozen: Sequence[int] = ()
    ) -> Rows:
        """Find the run's rows, unless that has been done. Without `noise`, there is no vote."""
        if (rows := selected_rows(self.journal, self.setup)) is None:
            if len(self.journal.entries) > 1:  # It was rebuilt, and every write had all of them.
                rows = np.flatnonzero(self.journal.versions).astype(np.uint32)
            elif noise:
                rows = self._vote(clients, noise)
            else:
                rows = np.arange(self.setup.rows, dtype=np.uint32)
            rows = rows[~np.isin(rows, frozen)]
            self.journal.add_privacy(Selected(pack_rows(rows).data))
        return rows

    def train(self, sample: Sampler, another: bool = False, idle: bool = False) -> Entry:
        return super().train(sample, idle=idle)

    def _round(self, number: int, sample: Sampler) -> TrainingRound:
        return _DPRound(self.scheduler, number, sample, self._training, self.spending)

    def _vote(self, clients: Callable[[], Sequence[str]], noise: Noise) -> Rows:
        masked: MaskedSum | None = None
        participants = Participants([])

        def attempt() -> Sum:
            nonlocal masked
            if not (masked and masked.unfinished):
                # One that an attempt has left out for sending rubbish is not asked again.
                participants.unfit |= set(masked.clients if masked else ()) - {
                    *participants.invited
                }
                fit = (client for client in clients() if client not in participants.unfit)
                participants.invited = self.spending.able(fit, noise.cost)[:MAX_CLIENTS]
                masked = MaskedSum(self.scheduler, 0, Phase.SELECT, participants, noise=noise)
            return self.scheduler.run(masked.run(partial(_pay, self.spending, masked)))

        return unpack_rows(self._persist("The selection of rows", attempt).opened.rows, self.setup)


class _DPRound(TrainingRound):
    _FIRST_SUM = Phase.WRITE

    def __init__(
        self,
        scheduler: Scheduler,
        number: int,
        sample: Sampler,
        training: Training,
        spending: Spending,
    ) -> None:
        assert training.noise
        self._spending, self._connected, self._cost = spending, sample, training.noise.cost
        self._training, self._weights = training, None
        super().__init__(scheduler, number, self._deal, training)

    def find_union(self, before: TrainingRound | None = None) -> Flow[None]:
        """The union is the selection. Only who can still pay is in question."""
        yield from ()
        if self._is_void or (self._attempt and self._attempt.unfinished):
            return
        self._rows = selected_rows(self._journal, self._setup)
        self._weights = WeightTotals(self._training.per_round)
        self.participants.invited = self._spending.able(self.participants.invited, self._cost)
        connected, fewest = self._connected(self.number, 0), self._setup.parameters.min_clients
        if len(self._spending.able(connected, self._cost)) < fewest <= len(connected):
            self._skip(f"the budget of privacy.epsilon={self._spending.privacy.epsilon:g} is spent")

    def _deal(self, round: int, retry: int) -> list[str]:
        connected, count = self._connected(round, retry), self._training.per_round
        cost = 0 if self._is_void else self._cost
        return self._spending.deal(connected, count, cost, (self._training.seed, round, retry))

    def _sum(self, phase: Phase, before: TrainingRound | None = None, **fields: Any) -> Flow[Sum]:
        noise = None if self._is_void else self._training.noise
        return super()._sum(phase, before, **fields, noise=noise)

    def _may_ask(self, before: TrainingRound | None) -> bool:
        assert self._attempt
        return _pay(self._spending, self._attempt)


def _pay(spending: Spending, attempt: MaskedSum) -> bool:
    """Count an attempt's cost, just before its clients are asked."""
    if attempt.plan.noise:
        spending.charge(attempt.clients, attempt.plan.noise.cost)
    return True
