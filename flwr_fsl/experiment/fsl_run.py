"""The FSL strategy as the experiment runs it: recorded, and with the configured faults."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

from flwr_fsl.experiment.config.fault_settings import Faults
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.faults.lying_nodes import misbehave
from flwr_fsl.experiment.faults.network import FaultyNetwork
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


def folder_of(settings: Settings) -> RunFolder:
    return RunFolder(Path(settings.output_dir) / "fsl")


def make_strategy(settings: Settings, rows: int, recorder: Recorder, roll: Roll) -> FSL:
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
        seed=settings.seed,
        evaluate_every=settings.eval_every or 1,
        evaluate_piece_rows=settings.evaluate_piece_rows,
        connect_timeout=min(settings.timeout, _CONNECT_SECONDS),
        # With so small a fraction, the minimum alone sets the sample's size.
        fraction_train=1e-12,
        min_train_nodes=settings.per_round,
        fraction_evaluate=float(bool(settings.eval_every)),
        min_available_nodes=settings.clients,
        _hooks=_Hooks(settings, rows, recorder, roll),
    )


class _Hooks(ServerHooks):
    def __init__(self, settings: Settings, rows: int, recorder: Recorder, roll: Roll) -> None:
        self._settings, self._rows, self._recorder, self._roll = settings, rows, recorder, roll

    def admits(self, partition: int | None) -> bool:
        return partition in range(self._settings.clients)

    def database(self, database: Database) -> Party:
        return misbehave(database, self._settings)

    def server(self) -> list[str]:
        if not self._settings.faults.liars:
            return super().server()
        return [
            "flwr_fsl.experiment.faults.lying_server",
            msgspec.json.encode(self._settings).decode(),
        ]

    def network(self, network: Network, partition: Callable[[str], int | None]) -> Network:
        settings = self._settings
        if settings.faults == Faults():
            return network
        return FaultyNetwork(
            network,
            settings.faults,
            settings.seed,
            label=partition,
            destroy=lambda database: folder_of(settings).store(database).unlink(missing_ok=True),
        )

    def after_round(self, entry: Entry, costs: Mapping[str, Any]) -> None:
        self._recorder.trained(entry.commit.round, **costs, **self._facts(entry))

    def after_evaluation(self, entry: Entry) -> None:
        self._recorder.evaluated(entry.commit.round, entry.evaluate_metrics or {})

    def after_run(self, entries: Sequence[Entry], nodes: Mapping[int | None, int]) -> None:
        self._roll.nodes |= nodes
        # A crash may have come between a round's commit and its line in the metrics.
        for entry in entries[1:]:
            facts = self._facts(entry) if entry.clients else {}  # A rebuilt journal has none.
            self._recorder.add(entry.commit.round, **facts, **entry.evaluate_metrics or {})

    def _facts(self, entry: Entry) -> dict[str, Any]:
        return {
            "clients": len(entry.clients),
            "union": entry.union,
            "union_fraction": entry.union / self._rows,
            "loss": entry.train_metrics.get("loss"),
        }
