"""A network that measures what a round costs in time and in traffic."""

import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from flwr_fsl.flower.server.network import FlowerNetwork
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import (
    Carry,
    EnvelopeKind,
    Reading,
    Request,
    Route,
    Task,
    database_address,
    database_index,
)
from flwr_fsl.protocol.task_context import LABEL_BYTES


class Meter:
    def __init__(self, network: FlowerNetwork) -> None:
        self._network = network
        self.start()

    def start(self) -> None:
        self._network.grid.take()
        self._began, self._exchanges = time.perf_counter(), 0
        self._seconds = defaultdict[str, float](float)
        self._routers: set[str] = set()
        self._database_bytes = 0
        self._downloads: dict[str, float] = {}  # bytes for each byte of weights

    def stop(self, clients: Sequence[str], sampled: int) -> dict[str, Any]:
        """The costs since `start`, of a round that summed `clients` of so many sampled."""
        seconds, nodes = time.perf_counter() - self._began, self._network.directory.nodes
        traffic, parameters = (
            self._network.grid.take(),
            self._network.instructions.run_settings.parameters,
        )
        databases = (nodes.get(database_address(index)) for index in range(parameters.N))
        sent = traffic.total() - sum(traffic[node] for node in databases if node)

        def mean(routes: bool) -> float | None:
            chosen = [c for c in clients if c in nodes and (c in self._routers) == routes]
            return statistics.fmean(traffic[nodes[c]] for c in chosen) if chosen else None

        return {
            "seconds": seconds,
            "bytes_per_client": sent / sampled,
            "bytes_per_ordinary_client": mean(routes=False),
            "bytes_per_router": mean(routes=True),
            "bytes_per_database": self._database_bytes / parameters.N,
            "exchanges": self._exchanges,
            **self._downloads,
            "seconds_by_step": dict(self._seconds),
        }

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        start = time.perf_counter()
        result = self._network.exchange(requests)
        steps = Counter(type(r.tasks[0].order).__name__.lower() for r in requests.values())
        self._seconds[steps.most_common(1)[0][0] if steps else "none"] += (
            time.perf_counter() - start
        )
        self._exchanges += any(party in self._network.directory.nodes for party in requests)
        for party, request in requests.items():
            for task in request.tasks:
                self._note(party, request, task)
            if database_index(party) is not None:
                frames = wire.encode((request, result.replies.get(party)))
                self._database_bytes += sum(map(len, frames))
        return result

    def pause(self, seconds: float) -> None:
        self._network.pause(seconds)

    def _note(self, party: str, request: Request, task: Task) -> None:
        def download(name: str, reading: Reading, step: EnvelopeKind) -> None:
            bodies = [len(e.body.data) - LABEL_BYTES for e in task.inbox if e.kind is step]
            if bodies and (weights := Batch.unpack(request.setup, reading.rows).size):
                self._downloads[name] = sum(bodies) / (4 * weights)

        if isinstance(task.order, Carry):
            download("repair_cost", task.order.reading, EnvelopeKind.HELP)
        elif isinstance(task.order, Route):
            self._routers.add(party)
            if task.order.plan.reading:
                download("read_cost", task.order.plan.reading, EnvelopeKind.READ)
