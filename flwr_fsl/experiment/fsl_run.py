"""The FSL strategy as the experiment runs it: recorded, and with the configured faults."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

from flwr_fsl.experiment.config.fault_settings import Faults
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.faults.lying_nodes import misbehave
from flwr_fsl.experiment.faults.network import FaultyNetwork
from flwr_fsl.experiment.results.outputs import Outputs
from flwr_fsl.experiment.results.recorder import Recorder
from flwr_fsl.experiment.roll_call import Roll
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.server.strategy import FSL
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.messages import Party
from flwr_fsl.protocol.roles.database import Database
from flwr_fsl.protocol.store import Entry

_CONNECT_SECONDS = 120
# With so small a fraction of the nodes, `min_train_nodes` alone sets the sample's size.
_TINY_FRACTION = 1e-12
_NO_FAULTS = Faults()


def folder_of(settings: Settings) -> RunFolder:
    """FSL's part of the run's `output_dir`."""
    return RunFolder(Path(settings.output_dir) / "fsl")


def make_strategy(settings: Settings, rows: int, recorder: Recorder, roll: Roll) -> FSL:
    """`rows` is the number of rows in the whole model, of which each union is a fraction."""
    fraction_evaluate = 1.0 if settings.clients_evaluate else 0.0
    evaluate_every = max(1, settings.eval_every)  # The strategy takes no 0 here.
    # Clients with their own data come and go, and by default all that are there train.
    trains_all = settings.clients_have_own_data and settings.clients_per_round is None
    return FSL(
        tables=list(settings.architecture.tables),
        **msgspec.structs.asdict(settings.protocol),
        privacy=settings.parameters.privacy,
        server_lr=settings.server_lr,
        max_rows=settings.train.max_rows,
        databases=settings.databases,
        federation=settings.deployment.federation,
        coordinator_key=settings.deployment.coordinator_key,
        root_certificates=settings.deployment.root_certificates,
        directory=folder_of(settings).path,
        resume=settings.resume,
        grow=settings.grow,
        seed=settings.seed,
        evaluate_every=evaluate_every,
        evaluate_piece_rows=settings.evaluate_piece_rows,
        connect_timeout=min(settings.timeout, _CONNECT_SECONDS),
        fraction_train=1.0 if trains_all else _TINY_FRACTION,
        min_train_nodes=settings.per_round,
        fraction_evaluate=fraction_evaluate,
        min_available_nodes=settings.clients,
        _hooks=_Hooks(settings, rows, recorder, roll),
    )


class _Hooks(ServerHooks):
    """Injects the configured faults into the strategy, and hands its rounds to the recorder."""

    trust_setting = "deployment.root_certificates"

    def __init__(self, settings: Settings, rows: int, recorder: Recorder, roll: Roll) -> None:
        self._settings = settings
        self._rows = rows
        self._recorder = recorder
        self._roll = roll

    def admits(self, partition: int | None) -> bool:
        if self._settings.clients_have_own_data:
            return True
        return partition in range(self._settings.clients)

    def database(self, database: Database) -> Party:
        return misbehave(database, self._settings)

    def server(self) -> list[str]:
        if not self._settings.faults.liars:
            return super().server()
        settings_json = msgspec.json.encode(self._settings).decode()
        return ["flwr_fsl.experiment.faults.lying_server", settings_json]

    def network(self, network: Network, partition: Callable[[str], int | None]) -> Network:
        faults = self._settings.faults
        if faults == _NO_FAULTS:
            return network
        return FaultyNetwork(
            network, faults, self._settings.seed, label=partition, destroy=self._destroy_store
        )

    def before_first_sharing(self) -> None:
        # No shares are left of any model that is in the folder, so its file is the only copy.
        Outputs(Path(self._settings.output_dir)).keep_model_aside("fsl")

    def after_round(self, entry: Entry, costs: Mapping[str, Any]) -> None:
        self._recorder.trained(entry.commit.round, **costs, **self._facts(entry))

    def after_evaluation(self, entry: Entry) -> None:
        self._recorder.evaluated(entry.commit.round, entry.evaluate_metrics or {})

    def after_run(self, entries: Sequence[Entry], nodes: Mapping[int | None, int]) -> None:
        self._roll.nodes |= nodes
        # A crash may have come between a round's commit and its line in the metrics, so the
        # journal fills the gaps. Other lines stay, since the tables may have grown after them.
        recorded = self._recorder.rounds_with("union_fraction")
        # The first entry is the initial model's.
        for entry in entries[1:]:
            facts = {}
            # A journal that was rebuilt from the databases knows nothing of its earlier rounds.
            if entry.clients and entry.commit.round not in recorded:
                facts = self._facts(entry)
            metrics = entry.evaluate_metrics or {}
            self._recorder.add(entry.commit.round, **facts, **metrics)

    def _destroy_store(self, database: int) -> None:
        folder_of(self._settings).store(database).unlink(missing_ok=True)

    def _facts(self, entry: Entry) -> dict[str, Any]:
        """What the metrics file takes from a round's entry in the journal."""
        return {
            "clients": len(entry.clients),
            "union": entry.union,
            "union_fraction": entry.union / self._rows,
            "loss": entry.train_metrics.get("loss"),
        }
