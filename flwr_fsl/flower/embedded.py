"""Databases inside the server's process, which work side by side in threads."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.flower.folder import RunFolder
from flwr_fsl.protocol.database import Database, DatabaseState
from flwr_fsl.protocol.messages import Deal, Party, Reply, Request, database_index
from flwr_fsl.storage.shares import ShareStore


class Embedded:
    def __init__(
        self, count: int, folder: RunFolder | None, wrap: Callable[[Database], Party]
    ) -> None:
        self._stores = [
            ShareStore(folder.store(index) if folder else None) for index in range(count)
        ]
        self._parties = [
            wrap(Database(index, store, DatabaseState(), SystemSource()))
            for index, store in enumerate(self._stores)
        ]
        self._threads = ThreadPoolExecutor(max(1, 2 * count))
        self._clients_done = threading.Event()

    def __enter__(self) -> "Embedded":
        return self

    def __exit__(self, *_: object) -> None:
        self._clients_done.set()
        self._threads.shutdown()

    def handle(self, requests: Mapping[str, Request]) -> dict[str, Reply]:
        """Answer those of the requests that are for these databases."""
        indices = {
            party: index
            for party in requests
            if (index := database_index(party)) is not None and index < len(self._parties)
        }
        if indices:
            self._clients_done.set()
            self._clients_done = threading.Event()
        pending = {
            party: self._threads.submit(self._parties[index].handle, requests[party])
            for party, index in indices.items()
        }
        replies = {party: reply.result() for party, reply in pending.items()}
        for party, index in indices.items():
            # Tidy while the clients train, but leave the disk to them until they have answered.
            # If this fails, the next write reports it.
            if isinstance(requests[party].tasks[0].order, Deal):
                self._threads.submit(self._stores[index].tidy, self._clients_done.wait)
        return replies
