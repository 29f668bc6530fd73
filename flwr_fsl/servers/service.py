"""One database, made from its key, its federation file and its store."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import WatchedFederation
from flwr_fsl.federation.node_records import ATTEMPTS, attempts_beside
from flwr_fsl.federation.sealing import Channel, Sealed
from flwr_fsl.garbage import freeze_libraries
from flwr_fsl.protocol.messages import (
    Deal,
    Party,
    Problem,
    ProblemKind,
    Reply,
    Request,
    database_address,
)
from flwr_fsl.protocol.roles.database import Database, DatabaseState
from flwr_fsl.protocol.store import StoreError
from flwr_fsl.servers.bodies import Call
from flwr_fsl.servers.signatures import Signer
from flwr_fsl.storage.files import LOCK_WAIT, make_folder
from flwr_fsl.storage.shares import ShareStore

log = logging.getLogger("flwr.fsl")

_SQLITE_HEADING = b"SQLite format 3"

Wrap = Callable[[Database], Party]


class DatabaseService:
    """Answers the coordinator's calls, one at a time, and knows nothing of HTTP.

    It holds a lock on its store until `close`. `wrap` lets an experiment make a liar of the
    database.
    """

    def __init__(
        self, key: Path, federation: Path, store: Path, wrap: Wrap = lambda database: database
    ) -> None:
        self._key = keys.load_private(key)
        self._public_key = keys.public_text(self._key)
        self._file = WatchedFederation(federation)
        pinned = self._file.current()
        if self._public_key not in pinned.databases:
            raise InputError(
                f"{key} is not a database's key in {federation}. Give the right key, or pin this "
                "one with `flwr-fsl federation replace`."
            )
        if not pinned.coordinator:
            raise InputError(
                f"{federation} has no coordinator's key, so nobody could use this server. Add it "
                "with `flwr-fsl federation servers`."
            )
        self.index = pinned.databases.index(self._public_key)
        self.address = pinned.addresses[self.index] if pinned.addresses else None

        self._lock = _lock_store(store)
        self._store = ShareStore(store)
        self._attempts_file = attempts_beside(store)
        try:
            self.status = self._store.status()
        except StoreError as error:
            self._lock.release()
            raise InputError(f"The store is unusable: {error}.") from None

        self._state = DatabaseState()
        self._party = wrap(Database(self.index, self._store, self._state, SystemSource()))
        # This caches the signer for the present coordinator's key, which is slow to derive.
        self._signers: dict[str, Signer] = {}
        self._tidying: threading.Thread | None = None
        self._loading: threading.Thread | None = None

    def signer(self) -> Signer | None:
        """The signer for calls from the coordinator that the federation file has now.

        There is none once the file has dropped this database's key, or has no coordinator.
        """
        pinned = self._file.current()
        if self.index >= len(pinned.databases) or pinned.databases[self.index] != self._public_key:
            return None
        if not pinned.coordinator:
            return None
        if pinned.coordinator not in self._signers:
            self._signers = {pinned.coordinator: Signer(self._key, pinned.coordinator)}
        return self._signers[pinned.coordinator]

    def answer(self, call: Call) -> Reply:
        """Carry out a call whose signature has been checked."""
        parameters = call.request.setup.parameters if call.request else call.parameters
        try:
            if parameters is not None:
                self._file.current().check(parameters)
            if call.verify:
                # A database is not healthy if it cannot use its file of attempts.
                with ATTEMPTS.kept_in(self._attempts_file, self._state.attempts):
                    return Reply(status=self._store.verify(head=None))
            if call.request is None:
                return Reply(status=self._store.status())
            reply = self._handle(call.request, call.run)
        except FSLError as error:
            reply = Reply(problem=Problem(ProblemKind.FAILED, str(error).rstrip(".")))
        self._log(reply)
        return reply

    def close(self) -> None:
        if self._tidying:
            self._tidying.join()
        if self._loading:
            self._loading.join()
        self._lock.release()

    def _handle(self, request: Request, run: int) -> Reply:
        channel = Channel(database_address(self.index), self._key, self._file.current(), run)
        with ATTEMPTS.kept_in(self._attempts_file, self._state.attempts) as attempts:
            self._state.attempts = attempts
            reply = Sealed(self._party, channel).handle(request)
        # After a deal the clients train, which leaves time for the slow part of the last commit.
        deals = [task.order for task in request.tasks if isinstance(task.order, Deal)]
        if deals:
            self._start_tidying()
        if any(deal.plan.bounds for deal in deals):
            self._start_loading_kernels()
        return reply

    def _start_loading_kernels(self) -> None:
        """Databases take turns to deal, so each would otherwise hold up a round of its own."""
        if self._loading is None:
            self._loading = threading.Thread(target=_load_kernels)
            self._loading.start()

    def _start_tidying(self) -> None:
        if self._tidying and self._tidying.is_alive():
            return
        self._tidying = threading.Thread(target=self._tidy)
        self._tidying.start()

    def _tidy(self) -> None:
        # If this fails, the next write meets the same trouble, and reports it.
        with suppress(StoreError):
            self._store.tidy(before_sync=lambda: None)

    def _log(self, reply: Reply) -> None:
        """Log each refusal, and each new round that the store holds."""
        problems = [reply.problem, *(outcome.problem for outcome in reply.outcomes)]
        for problem in problems:
            if problem is not None:
                log.warning("A task was refused: %.300r", problem.text)
        if reply.status and reply.status.whole != self.status.whole:
            self.status = reply.status
            if reply.status.whole:
                log.info("The store holds round %d", reply.status.whole.round)


def _load_kernels() -> None:
    """Load Numba, which own rows need. That takes far longer than a small round."""
    from flwr_fsl.coding import subset_sums

    subset_sums.load()
    # A round is under way, and a collection would hold it up.
    freeze_libraries(collect_first=False)


def _lock_store(store: Path) -> FileLock:
    try:
        _refuse_other_file(store)
        make_folder(store.parent)
        lock = FileLock(store.with_name(f".{store.name}.lock"), thread_local=False)
        lock.acquire(timeout=LOCK_WAIT)
    except Timeout:
        raise InputError(f"Another server is using {store}. Stop it first.") from None
    except OSError as error:
        raise InputError(f"Cannot write beside {store} ({error.strerror}).") from None
    return lock


def _refuse_other_file(store: Path) -> None:
    """Refuse a path that has something else, which would be moved away as a damaged store."""
    if store.exists() and not _looks_like_sqlite(store):
        raise InputError(
            f"{store} is not a store. Give --store a file of its own. If this is a damaged store, "
            "move it away, and training will rebuild it."
        )


def _looks_like_sqlite(path: Path) -> bool:
    """An empty file passes too, since a store begins as one."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        beginning = file.read(len(_SQLITE_HEADING))
    return _SQLITE_HEADING.startswith(beginning)
