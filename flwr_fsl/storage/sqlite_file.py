"""A versioned SQLite file that tells damage apart from passing trouble such as a full disk."""

import logging
import math
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.store import StoreError
from flwr_fsl.storage.checked import ChecksumError
from flwr_fsl.storage.files import make_folder, sync_folder

log = logging.getLogger("flwr.fsl")

_PAGE_BYTES = 1024
_PASSING = {
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_NOMEM,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_TOOBIG,
}


class BusyError(StoreError):
    pass


class CorruptFileError(StoreError):
    pass


def table_bytes(rows: float, value_bytes: int) -> float:
    """The size of a table of blobs by integer key, from SQLite's file format."""

    def varint(number: float) -> int:
        return math.ceil(max(1, int(number).bit_length()) / 7)

    payload = value_bytes + 2 + varint(2 * value_bytes + 12)
    least = (_PAGE_BYTES - 12) * 32 // 255 - 23
    local, largest = least + (payload - least) % (_PAGE_BYTES - 4), _PAGE_BYTES - 35
    local = payload if payload <= largest else local if local <= largest else least
    overflow = math.ceil((payload - local) / (_PAGE_BYTES - 4))
    cell = local + 2 + varint(payload) + varint(rows / 2) + 4 * bool(overflow)
    cells = (_PAGE_BYTES - 8) // cell
    # About one interior page points to every hundred leaves.
    return rows * (1.01 / cells + overflow) * _PAGE_BYTES


def set_aside(path: Path, error: CorruptFileError) -> None:
    """Make room for a new file, and keep the damaged one in case it is needed after all."""
    if path.exists():
        aside = path.replace(path.with_name(f"{path.name}.damaged-{time.time_ns()}"))
        # SQLite's rollback journal may have the only good copy of some pages. Left in place, it
        # would be taken for the new file's.
        rollback = path.with_name(f"{path.name}-journal")
        if rollback.exists() and rollback.stat().st_size > 0:
            rollback.replace(aside.with_name(f"{aside.name}-journal"))
        rollback.unlink(missing_ok=True)
        sync_folder(path.parent)
        log.warning("%s. It is kept as %s, and will be rebuilt", error, aside.name)


@cache
def _check_sqlite() -> None:
    """An old SQLite's syntax errors would otherwise be taken for damage."""
    with closing(sqlite3.connect(":memory:")) as connection, suppress(sqlite3.Error):
        connection.execute("SELECT * FROM json_each('[]')")
        if sqlite3.sqlite_version_info >= (3, 35):
            return
    raise InputError(
        f"This Python has SQLite {sqlite3.sqlite_version}, and flwr-fsl needs 3.35 with JSON. "
        "Use a newer Python build."
    )


class SqliteFile:
    """Connects anew for each transaction, so a deleted or swapped file is noticed at once.

    With no path, the data lives in memory. A file of an earlier version opens as it is, and its
    owner migrates it when there is something new to write.
    """

    def __init__(self, path: Path | None, kind: bytes, version: int, tables: list[str]) -> None:
        self.path, self._version, self._tables = path, version, tables
        self._kind = int.from_bytes(kind)
        _check_sqlite()
        self._lock = threading.Lock()
        self._memory = None
        if path is None:
            self._memory = sqlite3.connect(
                ":memory:", isolation_level=None, check_same_thread=False
            )

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._connect() as connection, connection:
                connection.execute("BEGIN")
                self._check_format(connection)
                yield connection
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 255
            if code == sqlite3.SQLITE_BUSY:
                raise BusyError(f"{self.path} is in use by a run; try again later") from None
            if isinstance(error, OSError) or code in _PASSING:
                raise StoreError(
                    f"cannot use {self.path} ({error}); check the disk's free space and permissions"
                ) from None
            raise CorruptFileError(f"{self.path} is damaged ({error})") from None
        except (ChecksumError, UnicodeDecodeError) as error:
            raise CorruptFileError(f"{self.path} is damaged ({error})") from None

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        if self._memory:
            yield self._memory
            return
        assert self.path
        if not self.path.exists():
            make_folder(self.path.parent)
            self.path.touch(0o600)
            sync_folder(self.path.parent)
        with closing(sqlite3.connect(self.path, timeout=60, isolation_level=None)) as connection:
            # For macOS. It is first because the next ones may roll back a crashed write.
            connection.execute("PRAGMA fullfsync = ON")
            # A write touches scattered rows, and each costs a whole page twice over.
            connection.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
            connection.execute("PRAGMA cache_size = -256")
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA journal_mode = TRUNCATE")
            connection.execute("PRAGMA secure_delete = FAST")
            yield connection

    def _check_format(self, connection: sqlite3.Connection) -> None:
        (kind,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if kind == self._kind and 1 <= version <= self._version:
            return
        if connection.execute("SELECT 1 FROM sqlite_schema").fetchone():
            raise StoreError(
                f"{self.path} has format {version}, and this flwr-fsl reads up to format "
                f"{self._version}; upgrade flwr-fsl"
                if kind == self._kind
                else f"{self.path} is some other database; move it away"
            )
        for table in self._tables:
            connection.execute(f"CREATE TABLE {table}")
        connection.execute(f"PRAGMA application_id = {self._kind}")
        connection.execute(f"PRAGMA user_version = {self._version}")
