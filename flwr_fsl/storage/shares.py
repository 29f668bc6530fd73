"""One database's shares in its own SQLite file.

Format 1. A record is little-endian 32-bit words: the row, its version, its share, and the CRC-32
of those. `staged` holds the records of the write that awaits its commit.
"""

import json
import logging
import sqlite3
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Commit, Status
from flwr_fsl.protocol.store import DamagedError, Shares, StoreError
from flwr_fsl.storage import checked
from flwr_fsl.storage.sqlite_file import CorruptFileError, SqliteFile

log = logging.getLogger("flwr.fsl")

FORMAT = 1
_TABLES = [
    "state (id INTEGER PRIMARY KEY, value BLOB)",
    "shares (row INTEGER PRIMARY KEY, record BLOB)",
    "staged (words INTEGER, records BLOB)",
]
_EXTRA_WORDS = 3
_CRC_RESIDUE = 0x2144DF1C
_STAGED_BYTES = 2**26


class _State(msgspec.Struct):
    owner: str | None = None
    whole: Commit | None = None
    applied: Commit | None = None
    staged: Commit | None = None
    parent: Commit | None = None  # the write that the staged one follows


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

    def verify(self, head: Commit | None) -> Status:
        """The status once `head` is delivered, after checking every record. It changes nothing."""
        if self._file.path and not self._file.path.exists():
            return Status()
        with self._file.transaction() as connection:
            state = _load(connection)
            for (record,) in connection.execute("SELECT record FROM shares"):
                # A message followed by its own CRC-32 always has this one.
                if not isinstance(record, bytes) or zlib.crc32(record) != _CRC_RESIDUE:
                    raise checked.ChecksumError("a row fails its checksum")
        pending = head and state.staged == head and state.whole == state.parent
        return Status(head, head) if pending else Status(state.whole, state.applied)

    def read(self, rows: Rows, planes: int) -> Shares:
        size = 4 * (planes + _EXTRA_WORDS)
        with self._transaction() as (connection, _):
            found = connection.execute(
                "SELECT iif(typeof(record) = 'blob' AND length(record) = :size, record,"
                " zeroblob(:size)) FROM json_each(:rows) LEFT JOIN shares ON row = value",
                {"size": size, "rows": json.dumps(rows.tolist())},
            ).fetchall()
        data = b"".join([record for (record,) in found])
        records = np.frombuffer(data, "<u4").reshape(len(rows), size // 4)
        damaged = (records[:, -1] != _checksums(records)) | (records[:, 0] != rows)
        if damaged.any():
            raise DamagedError(rows[damaged])
        return Shares(rows, records[:, 1], np.ascontiguousarray(records[:, 2:-1].T))

    def stage(
        self, owner: str, commit: Commit, parent: Commit | None, shares: Sequence[Shares]
    ) -> None:
        with self._transaction(owner) as (connection, state):
            connection.execute("DELETE FROM staged")
            for records in map(_records, shares):
                for part in np.array_split(records, 1 + records.nbytes // _STAGED_BYTES):
                    connection.execute("INSERT INTO staged VALUES (?, ?)", (part.shape[1], part))
            state.owner, state.staged, state.parent = owner, commit, parent
            _save(connection, state)

    def commit(self, commit: Commit) -> None:
        with self._transaction() as (connection, state):
            if state.staged != commit:
                return
            for words, data in connection.execute("SELECT words, records FROM staged"):
                try:
                    records = np.frombuffer(data, "<u4").reshape(-1, words)
                except (TypeError, ValueError):
                    raise checked.ChecksumError("the staged write is unreadable") from None
                _insert(connection, records)
            connection.execute("DELETE FROM staged")
            if state.whole and state.whole == state.parent:
                state.whole = commit
            state.applied, state.staged = commit, None
            _save(connection, state)

    def install(self, owner: str, shares: Sequence[Shares], completes: Commit | None) -> None:
        with self._transaction(owner) as (connection, state):
            for records in map(_records, shares):
                _insert(connection, records)
            state.owner = owner
            if completes:
                state.whole = state.applied = completes
                state.staged = None
            _save(connection, state)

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
                aside = path.replace(path.with_name(f"{path.name}.damaged-{time.time_ns()}"))
                path.with_name(f"{path.name}-journal").unlink(missing_ok=True)
                log.warning("%s. It is kept as %s, and will be rebuilt", error, aside.name)
            raise


def _load(connection: sqlite3.Connection) -> _State:
    found = connection.execute("SELECT value FROM state").fetchone()
    return checked.load(found[0], _State) if found else _State()


def _save(connection: sqlite3.Connection, state: _State) -> None:
    connection.execute("REPLACE INTO state VALUES (0, ?)", (checked.dump(state),))


def _each(records: NDArray[np.uint32]) -> list[bytes]:
    whole = np.ascontiguousarray(records).view(f"V{4 * records.shape[1]}")
    each: list[bytes] = whole.ravel().tolist()
    return each


def _checksums(records: NDArray[np.uint32]) -> NDArray[np.uint32]:
    return np.fromiter(map(zlib.crc32, _each(records[:, :-1])), np.uint32, len(records))


def _records(shares: Shares) -> NDArray[np.uint32]:
    records = np.empty((len(shares.rows), len(shares.planes) + _EXTRA_WORDS), "<u4")
    records[:, 0], records[:, 1], records[:, 2:-1] = shares.rows, shares.versions, shares.planes.T
    records[:, -1] = _checksums(records)
    return records


def _insert(connection: sqlite3.Connection, records: NDArray[np.uint32]) -> None:
    connection.executemany(
        "INSERT INTO shares VALUES (?, ?) ON CONFLICT DO UPDATE SET record = excluded.record",
        zip(records[:, 0].tolist(), _each(records), strict=True),
    )
