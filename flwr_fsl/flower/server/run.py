"""One call of `start`: its files, its network and its coordinator, from first sharing to export."""

import logging
from collections.abc import Sequence
from typing import Any

from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp.strategy import Result

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.federation.sealed_model import write_sealed
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.records import to_record, view_record
from flwr_fsl.flower.server import lineage
from flwr_fsl.flower.server.meter import Meter
from flwr_fsl.flower.server.network import FlowerNetwork
from flwr_fsl.flower.server.options import Options
from flwr_fsl.flower.server.sampling import Sampling
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.coordinator.training_round import Sampler, Training, TrainingRound
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.protocol.store import Entry
from flwr_fsl.protocol.tally import Metrics
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.submodels import numeric_warnings
from flwr_fsl.submodels.layout import InitialModel, Layout, assemble

log = logging.getLogger("flwr.fsl")


class Run:
    def __init__(
        self,
        options: Options,
        hooks: ServerHooks,
        journal: RoundJournal,
        network: FlowerNetwork,
        initial: ArrayRecord,
        num_rounds: int,
    ) -> None:
        self._options, self._hooks, self._rounds = options, hooks, num_rounds
        self._journal, self._entries, self._setup = journal, journal.entries, journal.heading.setup
        self._network, self.directory, self._initial = network, network.directory, initial
        self.instructions = network.instructions
        self.layout = network.instructions.handler_settings.layout
        self.sampling, self._meter = Sampling(options, network.directory), Meter(network)
        self._numbers = numeric_warnings.NumericWarnings(self.layout, view_record(initial))
        self._coordinator = self._coordinate(
            hooks.network(self._meter, network.directory.partition),
            Training(self.layout.sizes, options.bounds(self.layout), float(options.server_lr)),
        )
        self.events, self.costs = self._coordinator.events, dict[int, dict[str, Any]]()

    @staticmethod
    def check(options: Options, layout: Layout) -> None:
        """Refuse, before any message, options that do not fit the model."""
        options.bounds(layout)

    def _coordinate(self, network: Network, training: Training) -> Coordinator:
        return Coordinator(self._setup, network, self._journal, SystemSource(), training)

    def sample(self, round: int, retry: int) -> list[str]:
        return self.sampling.for_training(round, retry)

    def first_sample(self, round: int) -> list[str]:
        return TrainingRound.first_clients(self._journal, round, self.sample)

    def privacy(self) -> dict[str, Any] | None:
        return None

    @property
    def committed(self) -> int:
        return len(self._entries) - 1

    def begin(self) -> None:
        """Share the initial model, or else bring the databases up to the last commit."""
        if not self._entries:
            model = InitialModel(self.layout, view_record(self._initial))
            self._coordinator.share(model, self._network.databases.sender)
            return
        if self._network.instructions.trained.keys() - self.directory.nodes.keys():
            log.warning(
                "Some of the run's clients are not back. One that returns under a new identity, "
                "without fsl-state, starts its private parameters afresh"
            )
        self._coordinator.settle(self.directory.clients, scan=True)

    def train(self, sample: Sampler | None, another: bool, sampled: int = 0) -> Entry:
        """Without `sample` it trains nothing. `sampled` is its size, if FSL did not choose."""
        self._meter.start()
        entry = self._coordinator.train(sample or self.sampling.fewest, another, idle=not sample)
        round = entry.commit.round
        self.costs[round] = self._meter.stop(entry.clients, sampled or self.sampling.training_size)
        self._network.instructions.trained |= dict.fromkeys(entry.clients, round)
        self._numbers.after_round(entry)
        self._hooks.after_round(entry, self.costs[round])
        self._network.progress.reached()
        return entry

    def evaluate(self, clients: Sequence[str]) -> Metrics | None:
        """The clients' metrics for the last round, unless there are none or it has them already."""
        entry, options = self._entries[-1], self._options
        if not clients or entry.evaluate_metrics is not None:
            return None
        metrics = self._coordinator.evaluate(
            clients, self.layout.slices(options.evaluate_piece_rows)
        )
        self._hooks.after_evaluation(entry)
        return metrics

    def read_model(self, owner: Owner | None = None) -> ArrayRecord:
        """Only with embedded databases. Private parameters have their initial values."""
        layout, owner = self.layout, owner or Owner()
        shared = to_record(assemble(layout, map(owner.read, self._coordinator.export())))
        self._coordinator.roster.name_liars(owner.liars)
        return ArrayRecord({n: (shared if n in shared else self._initial)[n] for n in layout.order})

    def _remember(self, model: ArrayRecord) -> None:
        if not self.layout.private:
            return
        runs = *self.instructions.handler_settings.follows, self._setup.model
        lineage.remember(model, runs)
        if not self.instructions.trained:  # It only evaluated, so its start is as good as its end.
            lineage.remember(self._initial, runs)

    def finish(self, result: Result) -> None:
        """Hand over the model, and put all rounds' metrics into `result`."""
        self._coordinator.settle(self.directory.clients)
        owner, folder = Owner(self.layout.sizes), self._options.folder
        if self._options.sealed and folder:
            pieces = self._coordinator.export()
            write_sealed(folder.sealed_model, self._network.grid.run.run_id, self.layout, pieces)
        else:
            result.arrays = self.read_model(owner)
            self._remember(result.arrays)
        self._coordinator.save_events()
        # These are not saved, since a resumed run meets the same weights again.
        numeric_warnings.after_export(self.layout, owner)
        self.events.clipped += owner.clamped.total()
        for round, entry in enumerate(self._entries):
            if entry.clients:
                result.train_metrics_clientapp[round] = MetricRecord(dict(entry.train_metrics))
            if entry.evaluate_metrics:
                result.evaluate_metrics_clientapp[round] = MetricRecord(
                    dict(entry.evaluate_metrics)
                )
        nodes = self.directory.nodes
        places = {self.directory.partition(c): nodes[c] for c in self.directory.clients}
        self._hooks.after_run(self._entries, places)
