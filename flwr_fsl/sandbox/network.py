"""All roles in one process with no Flower, joined through real bytes."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import Source, SystemSource
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.batch import Batch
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
    database_address,
    database_index,
)
from flwr_fsl.protocol.roles.client import Client, ClientState
from flwr_fsl.protocol.roles.database import Database, DatabaseState
from flwr_fsl.protocol.roles.dp_client import client_class
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.protocol.roles.worker import Worker
from flwr_fsl.storage.journal import Heading, RoundJournal
from flwr_fsl.storage.shares import ShareStore

T = TypeVar("T")


class Sandbox:
    """A `Network` whose parties are all here. Each is made anew for each request, from its state.

    `workers` has each client's app by address, and `source` gives a party its randomness.
    """

    def __init__(
        self,
        setup: Setup,
        workers: Mapping[str, Worker],
        source: Callable[[str], Source] = lambda _: SystemSource(),
    ) -> None:
        self.setup = setup
        self.workers = workers
        self._source = source
        self.stores = [ShareStore(path=None) for _ in range(setup.parameters.N)]
        self.journal = RoundJournal(path=None, heading=Heading(setup))
        # These are for the next coordinator: own rows need bounds, and privacy a write's noise.
        self.bounds: Bounds = ()
        self.noise: Noise | None = None
        # This may put a faulty party in the place of the real one at an address.
        self.wrap: Callable[[str, Party], Party] = lambda _, party: party
        # Every delivery is listed here, as (address, request, reply).
        self.transcript: list[tuple[str, Request, Reply]] = []
        self._states: dict[str, list[bytes]] = {}

    def coordinator(self, network: Network | None = None) -> Coordinator:
        """A new session on the same journal. It reaches the parties through `network`, if given."""
        kind = DPCoordinator if self.setup.parameters.privacy else Coordinator
        training = Training(bounds=self.bounds, noise=self.noise, per_round=len(self.workers))
        if network is None:
            network = self
        return kind(self.setup, network, self.journal, self._source(COORDINATOR), training)

    def share(
        self, coordinator: Coordinator, model: NDArray[np.integer], sender: str = COORDINATOR
    ) -> None:
        """Store a model of one segment, given as fixed point (rows, width)."""

        def vector_of(batch: Batch) -> Symbols:
            planes = model[batch.rows].astype(np.int32).T
            return FixedPoint(batch.field).to_symbols(planes.ravel())

        coordinator.share(vector_of, sender)

    @staticmethod
    def model(coordinator: Coordinator) -> NDArray[np.int32]:
        """A model of one segment as its owner reads it: fixed point (rows, width)."""
        owner = Owner()
        pieces = []
        for request in coordinator.export():
            _, values = owner.read(request)
            pieces.append(values[0])
        coordinator.roster.name_liars(owner.liars)
        return np.concatenate(pieces)

    def stored(self, database: int) -> NDArray[np.unsignedinteger]:
        """A database's shares of a model of one segment: (planes, rows)."""
        rows = np.arange(self.setup.rows, dtype=np.uint32)
        (part,) = Batch(self.setup, rows).parts
        return self.stores[database].read(rows, part.code.share_planes).planes

    def destroy(self, database: int) -> None:
        """Replace a database by one that holds nothing and remembers nothing."""
        self.stores[database] = ShareStore(path=None)
        self._states.pop(database_address(database), None)

    def exchange(self, requests: Mapping[str, Request]) -> Exchange:
        replies = {party: self.deliver(party, request) for party, request in requests.items()}
        return Exchange(replies)

    def pause(self, seconds: float) -> None:
        """Nobody here needs waiting for."""

    def deliver(self, party: str, request: Request) -> Reply:
        """Have one party handle a request. Its request, reply and state all pass through bytes."""
        role = self._role(party, request.setup)
        reply = self.wrap(party, role).handle(_through_bytes(request))
        self._states[party] = wire.encode(role.state)
        reply = _through_bytes(reply)
        self.transcript.append((party, request, reply))
        return reply

    def _role(self, party: str, setup: Setup) -> Client | Database:
        random = self._source(party)
        index = database_index(party)
        if index is not None:
            return Database(index, self.stores[index], self._state(party, DatabaseState), random)
        kind = client_class(setup.parameters)
        number = list(self.workers).index(party)
        return kind(party, number, self.workers[party], self._state(party, ClientState), random)

    def _state(self, party: str, kind: type[T]) -> T:
        """What a party saved after its last request, or an empty state before its first."""
        saved = self._states.get(party)
        return wire.decode(saved, kind) if saved else kind()


def _through_bytes(message: T) -> T:
    return wire.decode(wire.encode(message), type(message))
