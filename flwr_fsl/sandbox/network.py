"""All roles in one process with no Flower, joined through real bytes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import Source, SystemSource
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.coordinator.dp_coordinator import DPCoordinator
from flwr_fsl.protocol.coordinator.scheduler import Exchange, Network
from flwr_fsl.protocol.coordinator.training_round import Training
from flwr_fsl.protocol.messages import (
    COORDINATOR,
    Bounds,
    Noise,
    Party,
    Reply,
    Request,
    Setup,
    Sizes,
    database_index,
)
from flwr_fsl.protocol.roles.client import Client, ClientState, Update, Worker
from flwr_fsl.protocol.roles.database import Database, DatabaseState
from flwr_fsl.protocol.roles.dp_client import client_class
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.storage.journal import Heading, RoundJournal
from flwr_fsl.storage.shares import ShareStore


@dataclass
class ScriptedWorker:
    """Trains a model of one segment by looking its rows and increments up, by round."""

    script: Mapping[int, tuple[Rows, NDArray[np.floating]]]
    examples: int = 1
    counts_first: bool = True
    trained: list[int] = field(default_factory=list)
    changes: Mapping[int, int] = field(default_factory=dict)  # other example counts, by round
    losses: Mapping[int, float] = field(default_factory=dict)
    arrays: Sizes = ()
    tables: Sequence[str] = ("table",)

    def count(self, round: int) -> int:
        return self.changes.get(round, self.examples)

    def declare(self, round: int) -> tuple[Rows, int | None]:
        return self.script[round][0], self.count(round) if self.counts_first else None

    def own_rows(self) -> Rows:
        return self.script[min(self.script)][0]

    def train(
        self, round: int, rows: Rows, values: list[NDArray[np.int32]], examples: float | None
    ) -> Update:
        if examples == 0:
            return Update(0, {})
        self.trained.append(round)
        metrics = {"loss": self.losses[round]} if round in self.losses else {}
        return Update(self.count(round), metrics, [self.script[round][1].astype(np.float32)])

    def evaluate(self, round: int, rows: Rows, values: list[NDArray[np.int32]]) -> Update:
        return Update(self.examples, {"total": float(sum(part.sum() for part in values))})


class Sandbox:
    """A `Network`. Each role is made anew for each request, from its saved state."""

    def __init__(
        self,
        setup: Setup,
        workers: Mapping[str, Worker],
        source: Callable[[str], Source] = lambda _: SystemSource(),
    ) -> None:
        self.setup, self.workers, self._source = setup, workers, source
        self.stores = [ShareStore(None) for _ in range(setup.parameters.N)]
        self.journal = RoundJournal(None, Heading(setup))
        self.bounds: Bounds = ()
        self.noise: Noise | None = None  # of a write, which a run with privacy needs
        self.wrap: Callable[[str, Party], Party] = lambda _, party: party
        self.transcript: list[tuple[str, Request, Reply]] = []
        self._states: dict[str, list[bytes]] = {}

    def coordinator(self, network: Network | None = None) -> Coordinator:
        kind = DPCoordinator if self.setup.parameters.privacy else Coordinator
        training = Training(bounds=self.bounds, noise=self.noise, per_round=len(self.workers))
        return kind(self.setup, network or self, self.journal, self._source(COORDINATOR), training)

    def share(
        self, coordinator: Coordinator, model: NDArray[np.integer], sender: str = COORDINATOR
    ) -> None:
        """Store a model of one segment, given as fixed point (rows, width)."""
        coordinator.share(
            lambda batch: FixedPoint(batch.field).to_symbols(
                model[batch.rows].astype(np.int32).T.ravel()
            ),
            sender,
        )

    @staticmethod
    def model(coordinator: Coordinator) -> NDArray[np.int32]:
        owner = Owner()
        model = np.concatenate([owner.read(piece)[1][0] for piece in coordinator.export()])
        coordinator.roster.name_liars(owner.liars)
        return model

    def stored(self, database: int) -> NDArray[np.unsignedinteger]:
        """A database's shares of a model of one segment: (planes, rows)."""
        ((code, rows),) = Batch(self.setup, np.arange(self.setup.rows, dtype=np.uint32)).parts
        return self.stores[database].read(rows, code.share_planes).planes

    def destroy(self, database: int) -> None:
        self.stores[database] = ShareStore(None)
        self._states = {p: s for p, s in self._states.items() if database_index(p) != database}

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        return Exchange(
            {party: self.deliver(party, request) for party, request in requests.items()}
        )

    def pause(self, seconds: float) -> None:
        """Nobody here needs waiting for."""

    def deliver(self, party: str, request: Request) -> Reply:
        saved, random = self._states.get(party), self._source(party)
        role: Client | Database
        if (index := database_index(party)) is None:
            role = client_class(request.setup.parameters)(
                party,
                list(self.workers).index(party),
                self.workers[party],
                wire.decode(saved, ClientState) if saved else ClientState(),
                random,
            )
        else:
            role = Database(
                index,
                self.stores[index],
                wire.decode(saved, DatabaseState) if saved else DatabaseState(),
                random,
            )
        reply = self.wrap(party, role).handle(wire.decode(wire.encode(request), Request))
        self._states[party] = wire.encode(role.state)
        reply = wire.decode(wire.encode(reply), Reply)
        self.transcript.append((party, request, reply))
        return reply
