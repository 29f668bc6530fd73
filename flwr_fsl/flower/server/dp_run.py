"""A run with differential privacy: its noise, its selection of rows, and what it has spent."""

import dataclasses
import logging
from typing import Any

import numpy as np
from msgspec.structs import replace

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.errors import InputError
from flwr_fsl.flower.records import view_record
from flwr_fsl.flower.server.options import Options
from flwr_fsl.flower.server.run import Run
from flwr_fsl.protocol.batch import Rows, pack_rows, starts
from flwr_fsl.protocol.coordinator.dp_coordinator import (
    DPCoordinator,
    selected_rows,
    selected_votes,
)
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.coordinator.training_round import Training
from flwr_fsl.protocol.messages import Blob, Noise
from flwr_fsl.protocol.privacy.calibration import BY_CHANCE, calibrate, selection_noise
from flwr_fsl.protocol.store import Calibration
from flwr_fsl.submodels import noise_scales
from flwr_fsl.submodels.coarse_steps import CoarseSteps
from flwr_fsl.submodels.layout import Layout
from flwr_fsl.submodels.votes import votes_by_table

log = logging.getLogger("flwr.fsl")

# A selection of fewer rows than the first of these is mostly noise. That is worth a warning for a
# table of more rows than the second.
_POOR_SELECTION = 1.5 * BY_CHANCE
_LARGE_TABLE = 2 * BY_CHANCE


class DPRun(Run):
    _coordinator: DPCoordinator

    @staticmethod
    def check(options: Options, layout: Layout) -> None:
        Run.check(options, layout)
        noise_scales.check_arrays(layout)

    def _coordinate(self, network: Network, training: Training) -> DPCoordinator:
        self._calibration = self._stored_calibration() or self._calibrate()
        noise = noise_scales.noise_of(
            self.layout, self._setup.parameters, self._calibration, training.server_lr
        )
        training = dataclasses.replace(
            training,
            noise=noise,
            per_round=self._calibration.per_round,
            rounds=self._rounds,
            seed=self.sampling.seed,
        )
        return DPCoordinator(self._setup, network, self._journal, SystemSource(), training)

    def sample(self, round: int, retry: int) -> list[str]:
        """All connected clients. The coordinator deals the turns among them."""
        return self.directory.clients

    def begin(self) -> None:
        """Share or resume the model as ever, and then select the rows that the run may change."""
        resumed = self._stored_calibration() is not None
        if resumed:
            self._check_budget()
        coarse_steps = self._coarse_steps()
        coarse_steps.before_selection()
        super().begin()
        if self._rounds == 0:
            return
        if not resumed:
            self._journal.add_privacy(self._calibration)
        rows = self._coordinator.select(
            clients=lambda: self.directory.clients,
            noise=self._vote_noise(),
            frozen=self._padding_rows(),
        )
        self._network.instructions.selected = pack_rows(rows)
        self._network.instructions.votes = Blob(selected_votes(self._journal))
        self._report_selection(rows)
        coarse_steps.after_selection([len(ids) for ids in self.layout.ids(rows)])

    def _coarse_steps(self) -> CoarseSteps:
        server_lr = self._options.server_lr
        limits = noise_scales.StepLimits.of(self._setup.parameters, self._calibration, server_lr)
        bounds = self._options.bounds(self.layout)
        return CoarseSteps(self.layout, limits, bounds, view_record(self._initial))

    def privacy(self) -> dict[str, Any]:
        rows = selected_rows(self._journal, self._setup)
        if rows is None:
            rows = np.zeros(0, np.uint32)
        ids = self.layout.ids(rows)
        spending = self._coordinator.spending
        return {
            "epsilon": spending.epsilon,
            "delta": spending.privacy.delta,
            "noise_multiplier": self._calibration.multiplier * self._coordinator.noise_factor,
            "rows_selected": sum(map(len, ids)),
            "selected": {
                table.name: own for table, own in zip(self.layout.tables, ids, strict=True)
            },
            "votes": votes_by_table(self.layout, rows, selected_votes(self._journal)),
        }

    def _stored_calibration(self) -> Calibration | None:
        for record in self._journal.privacy:
            if isinstance(record, Calibration):
                return record
        return None

    def _calibrate(self) -> Calibration:
        return calibrate(
            # The tables may be about to grow.
            replace(self._setup, segments=self.layout.segments),
            tables=len(self.layout.tables),
            clients=len(self.directory.clients),
            per_round=self.sampling.training_size,
            rounds=self._rounds,
        )

    def _vote_noise(self) -> Noise | None:
        """None if no table is large enough to need a vote."""
        multiplier = self._calibration.selection_multiplier
        if multiplier is None:
            return None
        return selection_noise(self._setup, len(self.layout.tables), multiplier)

    def _padding_rows(self) -> list[int]:
        """These must stay as they are, so they are never selected."""
        rows = []
        for first_row, table in zip(starts(self._setup), self.layout.tables, strict=False):
            if table.padding is not None:
                rows.append(first_row + table.padding)
        return rows

    def _check_budget(self) -> None:
        """Refuse to go on for more rounds than the clients can still pay for."""
        spending = self._coordinator.spending
        wanted = self._rounds - self.committed
        left = spending.rounds_left(
            self.directory.clients,
            count=self._calibration.per_round,
            cost=self._coordinator.write_noise.cost,
            most=wanted,
        )
        if left < wanted:
            raise InputError(
                f"Going on to round {self._rounds} would pass the privacy budget of "
                f"privacy.epsilon={spending.privacy.epsilon:g}. The noise was set for the rounds "
                f"that the run began with. Ask for at most {self.committed + left} rounds."
            )

    def _report_selection(self, rows: Rows) -> None:
        for table, own in zip(self.layout.tables, self.layout.ids(rows), strict=True):
            size = table.shape[0]
            log.info("\t└──> Privacy selects %d of %d rows of %s", len(own), size, table.name)
            if size > _LARGE_TABLE and len(own) < _POOR_SELECTION:
                log.warning(
                    "Privacy selects %d rows of %s, and noise alone would select about %d, so "
                    "little will be learnt. Use more clients, or a larger privacy.epsilon",
                    len(own),
                    table.name,
                    BY_CHANCE,
                )
        factor = self._coordinator.noise_factor
        if factor > 1:
            log.warning(
                "Clients were asked to vote more than once. So that their budgets still cover "
                "every round, the rounds get %.0f%% more noise",
                100 * (factor - 1),
            )
        if self._options.fraction_evaluate:
            log.info("\t└──> Evaluation metrics get no noise, and are outside privacy.epsilon")
