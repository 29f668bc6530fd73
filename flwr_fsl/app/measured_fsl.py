"""The FSL strategy as the experiment runs it: measured, and with the configured faults."""

import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from flwr.serverapp.strategy import Result

from flwr_fsl.app.client_app import misbehave
from flwr_fsl.app.faults import Faults, FaultyNetwork
from flwr_fsl.app.metering import MeteredGrid
from flwr_fsl.app.recorder import Recorder
from flwr_fsl.app.settings import Settings
from flwr_fsl.flower.folder import RunFolder
from flwr_fsl.flower.network import FlowerNetwork
from flwr_fsl.flower.strategy import FSL
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.coordinator import Coordinator
from flwr_fsl.protocol.database import Database
from flwr_fsl.protocol.desk import LABEL_BYTES
from flwr_fsl.protocol.messages import (
    Carry,
    Party,
    Reading,
    Request,
    Route,
    Step,
    Task,
    database_index,
)
from flwr_fsl.protocol.store import Entry
from flwr_fsl.protocol.switchboard import Exchange, Network
from flwr_fsl.protocol.training_round import Sampler
from flwr_fsl.submodels.layout import Layout

_EVALUATE_VALUES = 2**20  # in one piece
_CONNECT_SECONDS = 120


class _Stopwatch:
    """A network that notes each exchange's time, its routers and the databases' bytes."""

    def __init__(self, network: FlowerNetwork) -> None:
        self.network = network
        self.reset()

    def reset(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.routers: set[str] = set()
        self.database_bytes: Counter[str] = Counter()
        self.exchanges = 0
        self.costs: dict[str, float] = {}  # bytes downloaded for each byte of weights

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        start = time.perf_counter()
        result = self.network.exchange(requests)
        steps = (type(request.tasks[0].order).__name__.lower() for request in requests.values())
        self.seconds[Counter(steps).most_common(1)[0][0] if requests else "none"] += (
            time.perf_counter() - start
        )
        self.exchanges += any(party in self.network.directory.nodes for party in requests)
        for party, request in requests.items():
            if any(isinstance(task.order, Route) for task in request.tasks):
                self.routers.add(party)
            for task in request.tasks:
                if isinstance(task.order, Carry):
                    self._note_cost("repair_cost", request, task, task.order.reading, Step.HELP)
                elif isinstance(task.order, Route) and task.order.first and task.order.plan.reading:
                    self._note_cost("read_cost", request, task, task.order.plan.reading, Step.READ)
            if database_index(party) is not None:
                frames = wire.encode((request, result.replies.get(party)))
                self.database_bytes[party] += sum(map(len, frames))
        return result

    def _note_cost(
        self, name: str, request: Request, task: Task, reading: Reading, step: Step
    ) -> None:
        bodies = [len(e.body.data) - LABEL_BYTES for e in task.inbox if e.step is step]
        if bodies and (weights := Batch.unpack(request.setup, reading.rows).size):
            self.costs[name] = sum(bodies) / (4 * weights)

    def pause(self, seconds: float) -> None:
        self.network.pause(seconds)


class MeasuredFSL(FSL):
    def __init__(
        self, settings: Settings, rows: int, grid: MeteredGrid, recorder: Recorder
    ) -> None:
        self._rows = rows
        self._settings, self._grid, self._recorder = settings, grid, recorder
        self.folder = RunFolder(Path(settings.output_dir) / "fsl")
        tables = settings.architecture.tables
        super().__init__(
            tables=list(tables),
            **msgspec.structs.asdict(settings.protocol),
            databases=settings.databases,
            federation=settings.deployment.federation,
            directory=self.folder.path,
            resume=settings.resume,
            seed=settings.seed,
            evaluate_every=settings.eval_every or 1,
            evaluate_piece_rows=_EVALUATE_VALUES // sum(tables.values()),
            connect_timeout=min(settings.timeout, _CONNECT_SECONDS),
            # With so small a fraction, the minimum alone sets the sample's size.
            fraction_train=1e-12,
            min_train_nodes=settings.per_round,
            fraction_evaluate=float(bool(settings.eval_every)),
            min_available_nodes=settings.clients,
        )

    def _database(self, database: Database) -> Party:
        return misbehave(database, self._settings)

    def _network(self, network: FlowerNetwork) -> Network:
        self._watch, faults = _Stopwatch(network), self._settings.faults
        if faults == Faults():
            return self._watch
        return FaultyNetwork(
            self._watch,
            faults,
            self._settings.seed,
            label=network.directory.partition,
            destroy=lambda database: self.folder.store(database).unlink(missing_ok=True),
        )

    def _train(self, coordinator: Coordinator, sample: Sampler, another: bool) -> Entry:
        watch, traffic = self._watch, self._grid.traffic
        watch.reset()
        self._recorder.begin_round()
        entry = super()._train(coordinator, sample, another)
        nodes = watch.network.directory.nodes
        sizes = {
            routes: [
                traffic[nodes[c]]
                for c in entry.clients
                if c in nodes and (c in watch.routers) == routes
            ]
            for routes in (False, True)
        }
        self._recorder.end_round(
            entry.commit.round,
            self._settings.per_round,
            {node for party, node in nodes.items() if database_index(party) is not None},
            **self._facts(entry),
            bytes_per_ordinary_client=statistics.fmean(sizes[False]) if sizes[False] else None,
            bytes_per_router=statistics.fmean(sizes[True]) if sizes[True] else None,
            bytes_per_database=watch.database_bytes.total() / coordinator.setup.parameters.N,
            exchanges=watch.exchanges,
            **watch.costs,
            seconds_by_step=dict(watch.seconds),
        )
        return entry

    def _evaluate(self, coordinator: Coordinator, clients: list[str], layout: Layout) -> None:
        super()._evaluate(coordinator, clients, layout)
        entry = coordinator.journal.entries[-1]
        self._recorder.evaluated(entry.commit.round, entry.evaluate_metrics or {})

    def _finish(self, entries: list[Entry], result: Result) -> None:
        # A crash may have come between a round's commit and its line in the metrics.
        for entry in entries[1:]:
            facts = self._facts(entry) if entry.clients else {}  # A rebuilt journal has none.
            self._recorder.add(entry.commit.round, **facts, **entry.evaluate_metrics or {})
        super()._finish(entries, result)

    def _facts(self, entry: Entry) -> dict[str, Any]:
        return {
            "clients": len(entry.clients),
            "union": entry.union,
            "union_fraction": entry.union / self._rows,
            "loss": entry.train_metrics.get("loss"),
        }
