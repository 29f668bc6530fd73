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

_SQLITE = b"SQLite format 3"

Wrap = Callable[[Database], Party]


class DatabaseService:
    """`answer` takes one call at a time. `wrap` lets an experiment make a liar of the database."""

    def __init__(
        self, key: Path, federation: Path, store: Path, wrap: Wrap = lambda database: database
    ) -> None:
        self._key, self._file = keys.load_private(key), WatchedFederation(federation)
        self._public, pinned = keys.public_text(self._key), self._file.current()
        if self._public not in pinned.databases:
            raise InputError(
                f"{key} is not a database's key in {federation}. Give the right key, or pin this "
                "one with `flwr-fsl federation replace`."
            )
        if not pinned.coordinator:
            raise InputError(
                f"{federation} has no coordinator's key, so nobody could use this server. Add it "
                "with `flwr-fsl federation servers`."
            )
        self.index = pinned.databases.index(self._public)
        self.address = pinned.addresses[self.index] if pinned.addresses else None
        self._lock = _hold(store)
        self._store, self._attempts = ShareStore(store), attempts_beside(store)
        try:
            self.status = self._store.status()
        except StoreError as error:
            self._lock.release()
            raise InputError(f"The store is unusable: {error}.") from None
        self._state = DatabaseState()
        self._party = wrap(Database(self.index, self._store, self._state, SystemSource()))
        self._signers: dict[str, Signer] = {}
        self._tidying: threading.Thread | None = None

    def signer(self) -> Signer | None:
        """None once the federation file has dropped this database, or its coordinator."""
        pinned = self._file.current()
        seated = pinned.databases[self.index : self.index + 1] == (self._public,)
        if not (seated and pinned.coordinator):
            return None
        if pinned.coordinator not in self._signers:
            self._signers = {pinned.coordinator: Signer(self._key, pinned.coordinator)}
        return self._signers[pinned.coordinator]

    def answer(self, call: Call) -> Reply:
        try:
            if parameters := call.request.setup.parameters if call.request else call.parameters:
                self._file.current().check(parameters)
            if call.verify:
                with ATTEMPTS.kept_in(self._attempts, self._state.attempts):
                    return Reply(status=self._store.verify(None))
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
        self._lock.release()

    def _handle(self, request: Request, run: int) -> Reply:
        channel = Channel(database_address(self.index), self._key, self._file.current(), run)
        with ATTEMPTS.kept_in(self._attempts, self._state.attempts) as self._state.attempts:
            reply = Sealed(self._party, channel).handle(request)
        # The clients are about to train, which leaves time for the last commit's slow part.
        dealt = any(isinstance(task.order, Deal) for task in request.tasks)
        if dealt and not (self._tidying and self._tidying.is_alive()):
            self._tidying = threading.Thread(target=self._tidy)
            self._tidying.start()
        return reply

    def _tidy(self) -> None:
        with suppress(StoreError):  # The next write meets the same trouble, and reports it.
            self._store.tidy(lambda: None)

    def _log(self, reply: Reply) -> None:
        for problem in filter(None, [reply.problem, *(o.problem for o in reply.outcomes)]):
            log.warning("A task was refused: %.300r", problem.text)
        if reply.status and reply.status.whole != self.status.whole:
            self.status = reply.status
            if whole := reply.status.whole:
                log.info("The store holds round %d", whole.round)


def _hold(store: Path) -> FileLock:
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
    """It would be taken for a damaged store, and moved away."""
    if store.is_file():
        with store.open("rb") as file:
            if _SQLITE.startswith(file.read(len(_SQLITE))):
                return
    if store.exists():
        raise InputError(
            f"{store} is not a store. Give --store a file of its own. If this is a damaged store, "
            "move it away, and training will rebuild it."
        )
