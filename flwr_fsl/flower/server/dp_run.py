"""A run with differential privacy: its noise, its selection of rows, and what it has spent."""

import dataclasses
import logging
from typing import Any

import numpy as np

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.errors import InputError
from flwr_fsl.flower.server.options import Options
from flwr_fsl.flower.server.run import Run
from flwr_fsl.protocol.batch import Rows, pack_rows, starts
from flwr_fsl.protocol.coordinator.dp_coordinator import DPCoordinator, selected_rows
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.coordinator.training_round import Training
from flwr_fsl.protocol.privacy.calibration import BY_CHANCE, calibrate, selection_noise
from flwr_fsl.protocol.store import Calibration
from flwr_fsl.submodels import noise_scales
from flwr_fsl.submodels.layout import Layout

log = logging.getLogger("flwr.fsl")


class DPRun(Run):
    _coordinator: DPCoordinator

    @staticmethod
    def check(options: Options, layout: Layout) -> None:
        Run.check(options, layout)
        noise_scales.check_arrays(layout)

    def _coordinate(self, network: Network, training: Training) -> DPCoordinator:
        stored = [record for record in self._journal.privacy if isinstance(record, Calibration)]
        tables, clients = len(self.layout.tables), len(self.directory.clients)
        self._calibration = calibration = (
            stored[0]
            if stored
            else calibrate(self._setup, tables, clients, self.sampling.training_size, self._rounds)
        )
        self._noise = noise_scales.noise_of(
            self.layout, self._setup.parameters, calibration, training.server_lr
        )
        training = dataclasses.replace(
            training, noise=self._noise, per_round=calibration.per_round, seed=self.sampling.seed
        )
        return DPCoordinator(self._setup, network, self._journal, SystemSource(), training)

    def sample(self, round: int, retry: int) -> list[str]:
        return self.directory.clients

    def begin(self) -> None:
        if self._calibration in self._journal.privacy:
            self._check_budget()
        super().begin()
        if not self._rounds:
            return
        if self._calibration not in self._journal.privacy:
            self._journal.add_privacy(self._calibration)
        tables, multiplier = self.layout.tables, self._calibration.selection_multiplier
        noise = selection_noise(self._setup, len(tables), multiplier) if multiplier else None
        # A padding row must stay as it is.
        firsts = starts(self._setup)
        frozen = [
            a + t.padding for a, t in zip(firsts, tables, strict=False) if t.padding is not None
        ]
        rows = self._coordinator.select(lambda: self.directory.clients, noise, frozen)
        self._network.instructions.selected = pack_rows(rows)
        self._report_selection(rows)

    def privacy(self) -> dict[str, Any]:
        rows, spending = selected_rows(self._journal, self._setup), self._coordinator.spending
        ids = self.layout.ids(np.zeros(0, np.uint32) if rows is None else rows)
        return {
            "epsilon": spending.epsilon,
            "delta": spending.privacy.delta,
            "noise_multiplier": self._calibration.multiplier,
            "rows_selected": sum(map(len, ids)),
            "selected": {
                table.name: own for table, own in zip(self.layout.tables, ids, strict=True)
            },
        }

    def _check_budget(self) -> None:
        spending, wanted = self._coordinator.spending, self._rounds - self.committed
        left = spending.rounds_left(
            self.directory.clients, self._calibration.per_round, self._noise.cost, wanted
        )
        if left < wanted:
            raise InputError(
                f"Going on to round {self._rounds} would pass the privacy budget of "
                f"privacy.epsilon={spending.privacy.epsilon:g}. The noise was set for the rounds "
                f"that the run began with. Ask for at most {self.committed + left} rounds."
            )

    def _report_selection(self, rows: Rows) -> None:
        for table, own in zip(self.layout.tables, self.layout.ids(rows), strict=True):
            log.info(
                "\t└──> Privacy selects %d of %d rows of %s", len(own), table.shape[0], table.name
            )
            if table.shape[0] > 2 * BY_CHANCE and len(own) < 1.5 * BY_CHANCE:
                log.warning(
                    "Privacy selects %d rows of %s, and noise alone would select about %d, so "
                    "little will be learnt. Use more clients, or a larger privacy.epsilon",
                    *(len(own), table.name, BY_CHANCE),
                )
        if self._options.fraction_evaluate:
            log.info("\t└──> Evaluation metrics get no noise, and are outside privacy.epsilon")
