"""One call of `start`: its files, its network and its coordinator, from first sharing to export."""

import logging
from collections.abc import Sequence
from typing import Any

from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp.strategy import Result

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.federation.sealed_model import write_sealed
from flwr_fsl.federation.stamps import checked_pieces
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.records import to_record, view_record
from flwr_fsl.flower.server import growth, lineage
from flwr_fsl.flower.server.meter import Meter
from flwr_fsl.flower.server.network import FlowerNetwork
from flwr_fsl.flower.server.options import Options
from flwr_fsl.flower.server.sampling import Sampling
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.coordinator.training_round import Sampler, Training, TrainingRound
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.protocol.store import Entry
from flwr_fsl.protocol.tally import Metrics
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.submodels import numeric_warnings
from flwr_fsl.submodels.layout import InitialModel, Layout, assemble

log = logging.getLogger("flwr.fsl")


class Run:
    """Joins the protocol's coordinator to a model's named arrays and to Flower's nodes.

    Call `begin`, then `train` and `evaluate` for each round, and last `finish`. With privacy, the
    subclass `DPRun` takes its place.
    """

    def __init__(
        self,
        options: Options,
        hooks: ServerHooks,
        journal: RoundJournal,
        network: FlowerNetwork,
        initial: ArrayRecord,
        num_rounds: int,
    ) -> None:
        self._options = options
        self._hooks = hooks
        self._initial = initial
        self._rounds = num_rounds

        self._journal = journal
        self._entries = journal.entries

        self._network = network
        self.directory = network.directory
        self.instructions = network.instructions
        self.layout = network.instructions.handler_settings.layout

        self.sampling = Sampling(options, network.directory)
        self._meter = Meter(network)
        self._numeric_warnings = numeric_warnings.NumericWarnings(self.layout, view_record(initial))

        hooked_network = hooks.network(self._meter, network.directory.partition)
        training = Training(
            self.layout.sizes, options.bounds(self.layout), server_lr=float(options.server_lr)
        )
        self._coordinator = self._coordinate(hooked_network, training)
        self.events = self._coordinator.events
        self.costs: dict[int, dict[str, Any]] = {}  # by round
        # The last round has sent the initial private arrays to these of its clients.
        self.sent_private: list[str] = []

    @staticmethod
    def check(options: Options, layout: Layout) -> None:
        """Refuse, before any message, options that do not fit the model."""
        options.bounds(layout)

    def _coordinate(self, network: Network, training: Training) -> Coordinator:
        """Make the run's coordinator. A subclass makes one of its own kind."""
        return Coordinator(self._setup, network, self._journal, SystemSource(), training)

    def sample(self, round: int, retry: int) -> list[str]:
        """FSL's own choice of a round's clients. Each `retry` draws anew."""
        return self.sampling.for_training(round, retry)

    def first_sample(self, round: int) -> list[str]:
        """The clients that a round invites first. After a crash, the journal may dictate them."""
        return TrainingRound.first_clients(self._journal, round, self.sample)

    def privacy(self) -> dict[str, Any] | None:
        """What `FSL.privacy` shows, which is nothing in a run without privacy."""
        return None

    @property
    def _setup(self) -> Setup:
        return self._journal.heading.setup

    @property
    def committed(self) -> int:
        """The last committed round. The initial model is round 0, and before that this is −1."""
        return len(self._entries) - 1

    def begin(self) -> None:
        """Share the initial model, or else bring the databases up to the last commit.

        Tables that are longer in the initial arrays than on the databases then grow.
        """
        if self.layout.segments == self._setup.segments:
            self._share_or_settle()
            return
        with growth.at_stored_size(self.instructions, self._setup):
            self._share_or_settle()
            growth.add_rows(
                self._coordinator, self.layout, self._initial, self._network.databases.sender
            )
        self._coordinator.settle(self.directory.clients)

    def _share_or_settle(self) -> None:
        if not self._entries:
            self._hooks.before_first_sharing()
            model = InitialModel(self.layout, view_record(self._initial))
            self._coordinator.share(model, self._network.databases.sender)
            return
        absent_clients = self.instructions.trained.keys() - self.directory.nodes.keys()
        if any(self.directory.is_member(client) for client in absent_clients):
            log.warning(
                "Some of the run's clients are not back. One that returns under a new identity, "
                "without fsl-state, starts its private parameters afresh"
            )
        self._coordinator.settle(self.directory.clients, scan=True)

    def train(self, sample: Sampler | None, another: bool, sampled: int = 0) -> Entry:
        """Run and commit the next round.

        Parameters
        ----------
        sample:
            Chooses the round's clients. If it is None, the round is committed with no training.
        another:
            Whether a round with the same `sample` follows, whose union may travel with this write.
        sampled:
            How many clients an override has chosen, or 0 if the choice is FSL's own. The round's
            traffic is divided by the size of the sample.
        """
        self._meter.start()
        with growth.explaining_failures(self._journal, self.layout, self.events):
            if sample is None:
                entry = self._coordinator.train(self.sampling.fewest, another, idle=True)
            else:
                entry = self._coordinator.train(sample, another, idle=False)

        round = entry.commit.round
        sample_size = sampled if sampled > 0 else self.sampling.training_size
        self.costs[round] = self._meter.stop(entry.clients, sample_size)
        self.sent_private = list(filter(self.instructions.needs_private, entry.clients))
        for client in entry.clients:
            self.instructions.trained[client] = round

        self._numeric_warnings.after_round(entry)
        self._hooks.after_round(entry, self.costs[round])
        self._network.progress.reached()
        return entry

    def evaluate(self, clients: Sequence[str]) -> Metrics | None:
        """Have these clients evaluate the last committed round, and return their metrics.

        It returns None if there are no clients, or if the journal has the metrics already.
        """
        entry = self._entries[-1]
        if not clients or entry.evaluate_metrics is not None:
            return None
        pieces = self.layout.slices(self._options.evaluate_piece_rows)
        metrics = self._coordinator.evaluate(clients, pieces)
        self._hooks.after_evaluation(entry)
        return metrics

    def read_model(self, owner: Owner | None = None) -> ArrayRecord:
        """The present model, with the private arrays at their initial values.

        It needs embedded databases, since all others seal the model for its owner.
        """
        if owner is None:
            owner = Owner()
        pieces = (owner.read(piece) for piece in self._coordinator.export())
        shared = to_record(assemble(self.layout, pieces))
        self._coordinator.roster.name_liars(owner.liars)

        arrays = {}
        for name in self.layout.order:
            arrays[name] = shared[name] if name in shared else self._initial[name]
        return ArrayRecord(arrays)

    def finish(self, result: Result) -> None:
        """Hand over the model, and put all rounds' metrics into `result`."""
        self._coordinator.settle(self.directory.clients)

        owner = Owner(self.layout.sizes)
        folder = self._options.folder
        if self._options.sealed and folder:
            pieces = checked_pieces(self._coordinator.export(), self.directory.database_key)
            write_sealed(folder.sealed_model, self._network.grid.run.run_id, self.layout, pieces)
        else:
            result.arrays = self.read_model(owner)
            self._remember_lineage(result.arrays)
        self._coordinator.save_events()

        # Weights that the export clamps are counted only after the events are saved, because a
        # resumed run meets the same weights, and would count them twice.
        numeric_warnings.after_export(self.layout, owner)
        self.events.clipped += owner.clamped.total()

        self._add_metrics(result)
        nodes_by_partition = {
            self.directory.partition(client): self.directory.nodes[client]
            for client in self.directory.clients
        }
        self._hooks.after_run(self._entries, nodes_by_partition)

    def _remember_lineage(self, model: ArrayRecord) -> None:
        """Let clients keep their private arrays in a later run that starts from `model`."""
        if not self.layout.private:
            return
        runs = (*self.instructions.handler_settings.follows, self._setup.model)
        lineage.remember(model, runs)
        if not self.instructions.trained:
            # The run has only evaluated, so a later one may as well start from its initial arrays.
            lineage.remember(self._initial, runs)

    def _add_metrics(self, result: Result) -> None:
        """Add the clients' metrics of every round in the journal, from before a resume too."""
        for round, entry in enumerate(self._entries):
            if entry.clients:
                train_metrics = MetricRecord(dict(entry.train_metrics))
                result.train_metrics_clientapp[round] = train_metrics
            if entry.evaluate_metrics:
                evaluate_metrics = MetricRecord(dict(entry.evaluate_metrics))
                result.evaluate_metrics_clientapp[round] = evaluate_metrics
