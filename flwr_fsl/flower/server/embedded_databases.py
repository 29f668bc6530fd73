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
from flwr_fsl.protocol.messages import COORDINATOR, Deal, Party, Request, database_address
from flwr_fsl.protocol.roles.database import Database, DatabaseState
from flwr_fsl.storage.shares import ShareStore

# One thread answers a database's request, and the other tidies its store.
_THREADS_PER_DATABASE = 2


class EmbeddedDatabases:
    """The `Databases` of `databases="embedded"`. Their envelopes are not sealed."""

    federation = None
    sender = COORDINATOR
    use_the_grid = False

    def __init__(self, options: Options, hooks: ServerHooks) -> None:
        self._stores: dict[str, ShareStore] = {}
        self._parties: dict[str, Party] = {}
        for index in range(options.parameters.N):
            # Without a folder, the store is kept in memory.
            path = options.folder.store(index) if options.folder else None
            store = ShareStore(path)
            database = Database(index, store, DatabaseState(), SystemSource())
            address = database_address(index)
            self._stores[address] = store
            self._parties[address] = hooks.database(database)
        self._threads = ThreadPoolExecutor(_THREADS_PER_DATABASE * options.parameters.N)
        self._clients_done = threading.Event()

    def wait(self, patience: float, progress: Progress) -> None:
        """There is nothing to wait for, since the databases are in this process."""

    def exchange(self, requests: Mapping[str, Request], nodes: Nodes) -> Exchange:
        # A new exchange with the databases means that the clients have answered.
        self._clients_done.set()
        self._clients_done = threading.Event()

        futures = {
            party: self._threads.submit(self._parties[party].handle, request)
            for party, request in requests.items()
        }
        replies = {party: future.result() for party, future in futures.items()}

        for party, request in requests.items():
            if isinstance(request.tasks[0].order, Deal):
                self._tidy_while_clients_train(self._stores[party])
        return Exchange(replies)

    def close(self) -> None:
        self._clients_done.set()
        self._threads.shutdown()

    def _tidy_while_clients_train(self, store: ShareStore) -> None:
        """Do in the background the work that the last commit has left for the next write.

        The store waits with its sync until the clients have answered, so that they have the disk
        to themselves. If tidying fails, the next write meets the same failure and reports it.
        """
        self._threads.submit(store.tidy, before_sync=self._clients_done.wait)
