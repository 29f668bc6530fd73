"""One database's shares in its own SQLite file.

Format 1. A record is little-endian 32-bit words: the row, its version, its share, and the CRC-32
of those. A write first goes to `staged`. Its commit changes only the state, after which the staged
records stand in front of those in `shares`. Moving them there is the slow part, since it touches
scattered pages, and can wait until the database is idle.
"""

import sqlite3
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Commit, Status
from flwr_fsl.protocol.store import DamagedError, Shares, StoreError
from flwr_fsl.storage import checked
from flwr_fsl.storage.sqlite_file import CorruptFileError, SqliteFile, set_aside, table_bytes

FORMAT = 1
_TABLES = [
    "state (id INTEGER PRIMARY KEY, value BLOB)",
    "shares (row INTEGER PRIMARY KEY, record BLOB)",
    "staged (row INTEGER PRIMARY KEY, record BLOB)",
]
_EXTRA_WORDS = 3
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any message that ends in its own
_STATEMENT_BYTES = 2**21

# Many rows go in and out as one value, so that no Python runs for each and threads run freely.
_READ = """
    SELECT group_concat(hex(iif(typeof(record) = 'blob' AND length(record) = :size,
                                record, zeroblob(:size))), '')
    FROM (SELECT coalesce((SELECT record FROM staged WHERE :committed AND row = value),
                          (SELECT record FROM shares WHERE row = value)) AS record
          FROM json_each(:rows) LIMIT -1 OFFSET 0)
"""
_WRITE = """
    REPLACE INTO {} SELECT value, substr(:records, key * :size + 1, :size) FROM json_each(:rows)
"""


class _State(msgspec.Struct):
    owner: str | None = None
    whole: Commit | None = None
    applied: Commit | None = None
    staged: Commit | None = None
    parent: Commit | None = None  # the write that the staged one follows

    @property
    def committed(self) -> bool:
        """Whether `staged` holds a committed write."""
        return self.staged is not None and self.staged == self.applied

    def commit(self, commit: Commit | None) -> bool:
        if commit is None or self.staged != commit or self.committed:
            return False
        if self.whole and self.whole == self.parent:
            self.whole = commit
        self.applied = commit
        return True


class ShareStore:
    """A `Store` on disk, or in memory if `path` is None."""

    def __init__(self, path: Path | None) -> None:
        self._file = SqliteFile(path, b"FSLs", FORMAT, _TABLES)

    def status(self, owner: str | None = None) -> Status:
        try:
            with self._transaction(owner) as (_, state):
                return Status(state.whole, state.applied)
        except CorruptFileError:
            return Status()

    def owner(self) -> str | None:
        with self._transaction() as (_, state):
            return state.owner

    def verify(self, head: Commit | None) -> Status:
        """The status once `head` is delivered, after checking every record. It changes nothing."""
        if self._file.path and not self._file.path.exists():
            return Status()
        with self._file.transaction() as connection:
            state = _load(connection)
            for (record,) in connection.execute(
                "SELECT record FROM shares UNION ALL SELECT record FROM staged"
            ):
                if not isinstance(record, bytes) or zlib.crc32(record) != _CRC_RESIDUE:
                    raise checked.ChecksumError("a row fails its checksum")
        state.commit(head)
        return Status(state.whole, state.applied)

    def read(self, rows: Rows, planes: int) -> Shares:
        size, parts = 4 * (planes + _EXTRA_WORDS), []
        with self._transaction() as (connection, state):
            for span in _spans(len(rows), size):
                values = {"size": size, "rows": _json(rows[span]), "committed": state.committed}
                parts.append(bytes.fromhex(connection.execute(_READ, values).fetchone()[0]))
        records = np.frombuffer(b"".join(parts), "<u4").reshape(len(rows), size // 4)
        damaged = (records[:, -1] != _checksums(records)) | (records[:, 0] != rows)
        if damaged.any():
            raise DamagedError(rows[damaged])
        return Shares(rows, records[:, 1], np.ascontiguousarray(records[:, 2:-1].T))

    def stage(
        self, owner: str, commit: Commit, parent: Commit | None, shares: Sequence[Shares]
    ) -> None:
        with self._transaction(owner) as (connection, state):
            _clear_staged(connection, state)
            _write(connection, "staged", shares)
            state.owner, state.staged, state.parent = owner, commit, parent
            _save(connection, state)

    def commit(self, commit: Commit) -> None:
        with self._transaction() as (connection, state):
            if state.commit(commit):
                _save(connection, state)

    def tidy(self, before_sync: Callable[[], object]) -> None:
        """Do now the work that a commit has left for the next write."""
        with self._transaction() as (connection, state):
            if state.committed:
                _clear_staged(connection, state)
                _save(connection, state)
                before_sync()

    def install(self, owner: str, shares: Sequence[Shares], completes: Commit | None) -> None:
        with self._transaction(owner) as (connection, state):
            _install(connection, state, owner, shares, completes)

    def load(self, owner: str, shares: Sequence[Shares], completes: Commit | None) -> None:
        with self._transaction(owner) as (connection, state):
            # Shares of two sharings do not fit together, and their versions do not tell them apart.
            state.whole = state.applied = None
            _install(connection, state, owner, shares, completes)

    @contextmanager
    def _transaction(self, owner: str | None = None) -> Iterator[tuple[sqlite3.Connection, _State]]:
        path = self._file.path
        try:
            with self._file.transaction() as connection:
                state = _load(connection)
                if owner and state.owner not in (None, owner):
                    raise StoreError(
                        f"{path} holds the shares of another model or another database; resume "
                        "that run, or give this database a new store"
                    )
                yield connection, state
        except CorruptFileError as error:
            if path:
                set_aside(path, error)
            raise


def file_bytes(rows: float, planes: int) -> float:
    """What so many shares take in a store's file, with their versions and checksums."""
    return table_bytes(rows, 4 * (planes + _EXTRA_WORDS))


def _load(connection: sqlite3.Connection) -> _State:
    found = connection.execute("SELECT value FROM state").fetchone()
    return checked.load(found[0], _State) if found else _State()


def _save(connection: sqlite3.Connection, state: _State) -> None:
    connection.execute("REPLACE INTO state VALUES (0, ?)", (checked.dump(state),))


def _install(
    connection: sqlite3.Connection,
    state: _State,
    owner: str,
    shares: Sequence[Shares],
    completes: Commit | None,
) -> None:
    _clear_staged(connection, state)
    _write(connection, "shares", shares)
    state.owner = owner
    if completes:
        state.whole = state.applied = completes
    _save(connection, state)


def _clear_staged(connection: sqlite3.Connection, state: _State) -> None:
    if state.committed:
        # Each time that changed pages overflow the cache, they cost a sync of the disk.
        connection.execute("PRAGMA cache_size = -32768")
        connection.execute("REPLACE INTO shares SELECT row, record FROM staged")
    connection.execute("DELETE FROM staged")
    state.staged = state.parent = None


def _write(connection: sqlite3.Connection, table: str, shares: Sequence[Shares]) -> None:
    for part in shares:
        records = np.empty((len(part.rows), len(part.planes) + _EXTRA_WORDS), "<u4")
        records[:, 0], records[:, 1], records[:, 2:-1] = part.rows, part.versions, part.planes.T
        records[:, -1] = _checksums(records)
        size = records.strides[0]
        for span in _spans(len(records), size):
            values = {"size": size, "rows": _json(part.rows[span]), "records": records[span]}
            connection.execute(_WRITE.format(table), values)


def _spans(count: int, size: int) -> list[slice]:
    step = max(1, _STATEMENT_BYTES // max(1, size))
    return [slice(start, start + step) for start in range(0, count, step)]


def _json(rows: Rows) -> str:
    return msgspec.json.encode(rows.tolist()).decode()


def _checksums(records: NDArray[np.uint32]) -> NDArray[np.uint32]:
    covered = np.ascontiguousarray(records[:, :-1])
    each = covered.view(f"V{4 * covered.shape[1]}").ravel().tolist()
    return np.fromiter(map(zlib.crc32, each), np.uint32, len(records))
