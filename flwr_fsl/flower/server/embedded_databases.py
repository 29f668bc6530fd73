"""Databases inside the server's process, which work side by side in threads."""

import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.server.nodes import Nodes
from flwr_fsl.flower.server.options import Options
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import (
    COORDINATOR,
    Deal,
    Request,
    database_address,
)
from flwr_fsl.protocol.roles.database import Database, DatabaseState
from flwr_fsl.storage.shares import ShareStore


class EmbeddedDatabases:
    federation, sender = None, COORDINATOR

    def __init__(self, options: Options, hooks: ServerHooks) -> None:
        folder, indices = options.folder, range(options.parameters.N)
        self._stores = {
            database_address(index): ShareStore(folder.store(index) if folder else None)
            for index in indices
        }
        self._parties = {
            address: hooks.database(Database(index, store, DatabaseState(), SystemSource()))
            for index, (address, store) in enumerate(self._stores.items())
        }
        self._threads = ThreadPoolExecutor(2 * len(indices))
        self._clients_done = threading.Event()

    def wait(self, patience: float, progress: Progress) -> None:
        """They are here."""

    def exchange(self, requests: Mapping[str, Request], nodes: Nodes) -> Exchange:
        self._clients_done.set()
        self._clients_done = threading.Event()
        pending = {
            party: self._threads.submit(self._parties[party].handle, request)
            for party, request in requests.items()
        }
        replies = {party: reply.result() for party, reply in pending.items()}
        for party, request in requests.items():
            # Tidy while the clients train, but leave the disk to them until they have answered.
            # If this fails, the next write reports it.
            if isinstance(request.tasks[0].order, Deal):
                self._threads.submit(self._stores[party].tidy, self._clients_done.wait)
        return Exchange(replies)

    def close(self) -> None:
        self._clients_done.set()
        self._threads.shutdown()
