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

_BYTES_PER_WEIGHT = 4


class Meter:
    """A `Network` that passes every exchange on, and counts between `start` and `stop`."""

    def __init__(self, network: FlowerNetwork) -> None:
        self._network = network
        self.start()

    def start(self) -> None:
        """Set all counts to zero."""
        self._network.grid.take()
        self._began = time.perf_counter()
        self._exchanges = 0
        self._seconds_by_step = defaultdict[str, float](float)
        self._routers: set[str] = set()
        self._database_bytes = 0
        # The cost of a read or a repair is the bytes downloaded for each byte of weights.
        self._download_costs: dict[str, float] = {}

    def stop(self, clients: Sequence[str], sampled: int) -> dict[str, Any]:
        """The costs since `start`. The round sampled `sampled` clients, and summed `clients`."""
        seconds = time.perf_counter() - self._began
        traffic = self._network.grid.take()
        nodes = self._network.directory.nodes
        databases = self._network.instructions.run_settings.parameters.N

        # Databases that are nodes have traffic on the Grid too, which is not the clients'.
        client_bytes = traffic.total()
        for index in range(databases):
            address = database_address(index)
            if address in nodes:
                client_bytes -= traffic[nodes[address]]

        connected = [client for client in clients if client in nodes]
        router_bytes = [traffic[nodes[c]] for c in connected if c in self._routers]
        ordinary_bytes = [traffic[nodes[c]] for c in connected if c not in self._routers]

        return {
            "seconds": seconds,
            "bytes_per_client": client_bytes / sampled,
            "bytes_per_ordinary_client": _mean(ordinary_bytes),
            "bytes_per_router": _mean(router_bytes),
            "bytes_per_database": self._database_bytes / databases,
            "exchanges": self._exchanges,
            **self._download_costs,
            "seconds_by_step": dict(self._seconds_by_step),
        }

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        began = time.perf_counter()
        result = self._network.exchange(requests)
        self._seconds_by_step[_main_step(requests)] += time.perf_counter() - began

        # Only a trip through Flower counts as an exchange, and a call to database servers does not.
        if any(party in self._network.directory.nodes for party in requests):
            self._exchanges += 1

        for party, request in requests.items():
            for task in request.tasks:
                self._note_task(party, request, task)
            if database_index(party) is not None:
                both_ways = (request, result.replies.get(party))
                self._database_bytes += sum(len(frame) for frame in wire.encode(both_ways))
        return result

    def pause(self, seconds: float) -> None:
        self._network.pause(seconds)

    def _note_task(self, party: str, request: Request, task: Task) -> None:
        """Note who routes, and what a router or a repair's carrier has to download."""
        order = task.order
        if isinstance(order, Carry):
            self._note_download("repair_cost", request, task, order.reading, EnvelopeKind.HELP)
        elif isinstance(order, Route):
            self._routers.add(party)
            reading = order.plan.reading
            if reading:
                self._note_download("read_cost", request, task, reading, EnvelopeKind.READ)

    def _note_download(
        self, name: str, request: Request, task: Task, reading: Reading, kind: EnvelopeKind
    ) -> None:
        envelopes = [envelope for envelope in task.inbox if envelope.kind is kind]
        if not envelopes:
            return
        weights = Batch.unpack(request.setup, reading.rows).size
        if weights:
            downloaded = sum(len(envelope.body.data) - LABEL_BYTES for envelope in envelopes)
            self._download_costs[name] = downloaded / (_BYTES_PER_WEIGHT * weights)


def _main_step(requests: Mapping[str, Request]) -> str:
    """The name of the order that most of these requests begin with."""
    if not requests:
        return "none"
    steps = Counter(type(request.tasks[0].order).__name__.lower() for request in requests.values())
    step, _ = steps.most_common(1)[0]
    return step


def _mean(values: Sequence[int]) -> float | None:
    return statistics.fmean(values) if values else None
