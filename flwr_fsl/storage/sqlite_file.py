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
from flwr_fsl.storage.files import OWNER_ONLY, make_folder, sync_folder

log = logging.getLogger("flwr.fsl")

_OLDEST_SQLITE = (3, 35)
_BUSY_SECONDS = 60
# Pages are small because a write touches scattered rows, and each row costs a whole page twice:
# once in the file, and once in its rollback journal.
_PAGE_BYTES = 1024

# The low byte of an extended error code is its primary code.
_PRIMARY_CODE = 0xFF
# These errors say nothing against the file's contents.
_PASSING_ERRORS = {
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_NOMEM,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_TOOBIG,
}

# These sizes are from SQLite's file format.
_LEAF_HEADER_BYTES = 8
_CELL_POINTER_BYTES = 2
_PAGE_NUMBER_BYTES = 4
_OVERFLOW_BYTES_PER_PAGE = _PAGE_BYTES - _PAGE_NUMBER_BYTES
_MOST_BYTES_ON_LEAF = _PAGE_BYTES - 35
_FEWEST_BYTES_ON_LEAF = (_PAGE_BYTES - 12) * 32 // 255 - 23
# About one interior page points to every hundred leaves.
_PAGES_PER_LEAF = 1.01


class BusyError(StoreError):
    """Another process has the file locked."""


class CorruptFileError(StoreError):
    """The file's contents are damaged, so trying again will not help."""


def table_bytes(rows: float, value_bytes: int) -> float:
    """The size of a table of blobs by integer key, from SQLite's file format."""
    # A row's header has a byte for its own length, one for the key's column, and the blob's type.
    blob_type = 2 * value_bytes + 12
    payload = value_bytes + 2 + _varint_bytes(blob_type)
    on_leaf = _bytes_on_leaf(payload)
    overflow_pages = math.ceil((payload - on_leaf) / _OVERFLOW_BYTES_PER_PAGE)

    typical_key = rows / 2
    cell = on_leaf + _CELL_POINTER_BYTES + _varint_bytes(payload) + _varint_bytes(typical_key)
    if overflow_pages:
        cell += _PAGE_NUMBER_BYTES
    cells_per_leaf = (_PAGE_BYTES - _LEAF_HEADER_BYTES) // cell
    return rows * (_PAGES_PER_LEAF / cells_per_leaf + overflow_pages) * _PAGE_BYTES


def _varint_bytes(number: float) -> int:
    """SQLite writes an integer with seven bits in each byte."""
    bits = max(1, int(number).bit_length())
    return math.ceil(bits / 7)


def _bytes_on_leaf(payload: int) -> int:
    """How much of a row's payload stays on its leaf. The rest goes to overflow pages."""
    if payload <= _MOST_BYTES_ON_LEAF:
        return payload
    # SQLite prefers to keep just so much that the overflow pages come out full.
    remainder = (payload - _FEWEST_BYTES_ON_LEAF) % _OVERFLOW_BYTES_PER_PAGE
    preferred = _FEWEST_BYTES_ON_LEAF + remainder
    if preferred <= _MOST_BYTES_ON_LEAF:
        return preferred
    return _FEWEST_BYTES_ON_LEAF


def set_aside(path: Path, error: CorruptFileError) -> None:
    """Make room for a new file, and keep the damaged one in case it is needed after all."""
    if not path.exists():
        return
    aside = path.with_name(f"{path.name}.damaged-{time.time_ns()}")
    path.replace(aside)
    # SQLite's rollback journal may have the only good copy of some pages. Left in place, it would
    # be taken for the new file's.
    rollback = path.with_name(f"{path.name}-journal")
    if rollback.exists() and rollback.stat().st_size > 0:
        rollback.replace(aside.with_name(f"{aside.name}-journal"))
    rollback.unlink(missing_ok=True)
    sync_folder(path.parent)
    log.warning("%s. It is kept as %s, and will be rebuilt", error, aside.name)


@cache
def _check_sqlite() -> None:
    """Refuse a SQLite that lacks what the stores use. Its syntax errors would look like damage."""
    with closing(sqlite3.connect(":memory:")) as connection, suppress(sqlite3.Error):
        connection.execute("SELECT * FROM json_each('[]')")
        if sqlite3.sqlite_version_info >= _OLDEST_SQLITE:
            return
    raise InputError(
        f"This Python has SQLite {sqlite3.sqlite_version}, and flwr-fsl needs 3.35 with JSON. "
        "Use a newer Python build."
    )


class SqliteFile:
    """A SQLite file of one `kind`, which is four bytes, and of a format up to `version`.

    It connects anew for each transaction, so a deleted or swapped file is noticed at once. With
    no path, the data lives in memory. A file of an earlier version opens as it is, and the class
    that uses it migrates it when there is something new to write.
    """

    def __init__(self, path: Path | None, kind: bytes, version: int, tables: list[str]) -> None:
        _check_sqlite()
        self.path = path
        self._kind = int.from_bytes(kind)
        self._version = version
        self._tables = tables
        self._lock = threading.Lock()
        self._memory = None
        if path is None:
            self._memory = sqlite3.connect(
                ":memory:", isolation_level=None, check_same_thread=False
            )

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Commit when the block ends, or roll back if it raises. A failure is a `StoreError`."""
        try:
            # As a context, the connection itself does the commit or the rollback.
            with self._lock, self._connect() as connection, connection:
                connection.execute("BEGIN")
                self._check_format(connection)
                yield connection
        except (sqlite3.Error, OSError, ChecksumError, UnicodeDecodeError) as error:
            raise self._explained(error) from None

    def _explained(self, error: Exception) -> StoreError:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_OK) & _PRIMARY_CODE
        if code == sqlite3.SQLITE_BUSY:
            return BusyError(f"{self.path} is in use by a run; try again later")
        if isinstance(error, OSError) or code in _PASSING_ERRORS:
            return StoreError(
                f"cannot use {self.path} ({error}); check the disk's free space and permissions"
            )
        return CorruptFileError(f"{self.path} is damaged ({error})")

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        if self._memory:
            yield self._memory
            return
        assert self.path
        if not self.path.exists():
            make_folder(self.path.parent)
            self.path.touch(mode=OWNER_ONLY)
            sync_folder(self.path.parent)
        connection = sqlite3.connect(self.path, timeout=_BUSY_SECONDS, isolation_level=None)
        with closing(connection):
            # macOS needs the full sync. It is set first, because the pragmas after it may roll
            # back a crashed write.
            connection.execute("PRAGMA fullfsync = ON")
            connection.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
            connection.execute("PRAGMA cache_size = -256")  # A negative size is in kB.
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA journal_mode = TRUNCATE")
            connection.execute("PRAGMA secure_delete = FAST")
            yield connection

    def _check_format(self, connection: sqlite3.Connection) -> None:
        """Accept a file of this kind, set up an empty one, and refuse any other."""
        (kind,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if kind == self._kind and 1 <= version <= self._version:
            return
        is_empty = connection.execute("SELECT 1 FROM sqlite_schema").fetchone() is None
        if is_empty:
            self._create_tables(connection)
        elif kind == self._kind:
            raise StoreError(
                f"{self.path} has format {version}, and this flwr-fsl reads up to format "
                f"{self._version}; upgrade flwr-fsl"
            )
        else:
            raise StoreError(f"{self.path} is some other database; move it away")

    def _create_tables(self, connection: sqlite3.Connection) -> None:
        for table in self._tables:
            connection.execute(f"CREATE TABLE {table}")
        connection.execute(f"PRAGMA application_id = {self._kind}")
        connection.execute(f"PRAGMA user_version = {self._version}")
