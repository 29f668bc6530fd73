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

# These are the positions of the words in a record. All but the share's are the extra words.
_ROW = 0
_VERSION = 1
_SHARE = slice(2, -1)
_CHECKSUM = -1
_EXTRA_WORDS = 3
_WORD_BYTES = 4

# Any message that ends in its own CRC-32 has this CRC-32.
_CRC_RESIDUE = 0x2144DF1C
# One SQL statement moves at most so many bytes of records.
_STATEMENT_BYTES = 2**21

# Many rows go in and out as one value, so that no Python runs for each and threads run freely.
# A record that is missing or has the wrong size is read as zeros, which fail their checksum.
# The LIMIT stops SQLite from merging the two queries, which would look each record up repeatedly.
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
    """Where a store stands. The table `state` holds this as its only row."""

    # This names the model and the database whose shares these are.
    owner: str | None = None
    # The store has every row as of this commit.
    whole: Commit | None = None
    # This is the last commit that it took. It is ahead of `whole` if it missed one before that.
    applied: Commit | None = None
    # This is the write whose records are in the table `staged`.
    staged: Commit | None = None
    # This is the write that the staged one follows.
    parent: Commit | None = None

    @property
    def committed(self) -> bool:
        """Whether `staged` holds a committed write."""
        return self.staged is not None and self.staged == self.applied

    def commit(self, commit: Commit | None) -> bool:
        """Apply the staged write, if `commit` is its own. Returns whether the state has changed."""
        if commit is None or self.staged != commit or self.committed:
            return False
        if self.whole and self.whole == self.parent:
            self.whole = commit
        self.applied = commit
        return True

    def status(self) -> Status:
        return Status(self.whole, self.applied)


class ShareStore:
    """A `Store` on disk, or in memory if `path` is None."""

    def __init__(self, path: Path | None) -> None:
        self._file = SqliteFile(path, kind=b"FSLs", version=FORMAT, tables=_TABLES)

    def status(self, owner: str | None = None) -> Status:
        """A damaged store is set aside, and counts as empty."""
        try:
            with self._transaction(owner) as (_, state):
                return state.status()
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
            state = _load_state(connection)
            records = connection.execute(
                "SELECT record FROM shares UNION ALL SELECT record FROM staged"
            )
            for (record,) in records:
                if not isinstance(record, bytes) or zlib.crc32(record) != _CRC_RESIDUE:
                    raise checked.ChecksumError("a row fails its checksum")
        state.commit(head)
        return state.status()

    def read(self, rows: Rows, planes: int) -> Shares:
        """The committed shares of these rows, as (planes, rows), with their versions."""
        size = _record_bytes(planes)
        parts = []
        with self._transaction() as (connection, state):
            for span in _spans(len(rows), size):
                values = {"size": size, "rows": _json(rows[span]), "committed": state.committed}
                (hexadecimal,) = connection.execute(_READ, values).fetchone()
                parts.append(bytes.fromhex(hexadecimal))
        words = np.frombuffer(b"".join(parts), "<u4")
        records = words.reshape(len(rows), planes + _EXTRA_WORDS)
        altered = records[:, _CHECKSUM] != _checksums(records)
        misplaced = records[:, _ROW] != rows
        damaged = altered | misplaced
        if damaged.any():
            raise DamagedError(rows[damaged])
        return Shares(rows, records[:, _VERSION], np.ascontiguousarray(records[:, _SHARE].T))

    def stage(
        self, owner: str, commit: Commit, parent: Commit | None, shares: Sequence[Shares]
    ) -> None:
        """Store a write, which reads do not show until its commit."""
        with self._transaction(owner) as (connection, state):
            _clear_staged(connection, state)
            _write(connection, "staged", shares)
            state.owner = owner
            state.staged = commit
            state.parent = parent
            _save_state(connection, state)

    def commit(self, commit: Commit) -> None:
        with self._transaction() as (connection, state):
            changed = state.commit(commit)
            if changed:
                _save_state(connection, state)

    def tidy(self, before_sync: Callable[[], object]) -> None:
        """Do now the work that a commit has left for the next write.

        If there is any, `before_sync` is called when only the wait for the disk remains.
        """
        with self._transaction() as (connection, state):
            if state.committed:
                _clear_staged(connection, state)
                _save_state(connection, state)
                before_sync()

    def install(self, owner: str, shares: Sequence[Shares], completes: Commit | None) -> None:
        """Store repaired shares. The last piece names the commit that it makes whole."""
        with self._transaction(owner) as (connection, state):
            _install(connection, state, owner, shares, completes)

    def load(self, owner: str, shares: Sequence[Shares], completes: Commit | None) -> None:
        """Store a piece of the first sharing. The store is whole only after the last piece."""
        with self._transaction(owner) as (connection, state):
            # Shares of two sharings do not fit together, and their versions do not tell them
            # apart. So an earlier sharing stops counting as soon as another begins.
            state.whole = None
            state.applied = None
            _install(connection, state, owner, shares, completes)

    @contextmanager
    def _transaction(self, owner: str | None = None) -> Iterator[tuple[sqlite3.Connection, _State]]:
        """A transaction and the state. It refuses another's store, and sets a damaged one aside."""
        path = self._file.path
        try:
            with self._file.transaction() as connection:
                state = _load_state(connection)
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
    return table_bytes(rows, _record_bytes(planes))


def _record_bytes(planes: int) -> int:
    return _WORD_BYTES * (planes + _EXTRA_WORDS)


def _load_state(connection: sqlite3.Connection) -> _State:
    found = connection.execute("SELECT value FROM state").fetchone()
    if found is None:
        return _State()
    return checked.load(found[0], _State)


def _save_state(connection: sqlite3.Connection, state: _State) -> None:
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
        state.whole = completes
        state.applied = completes
    _save_state(connection, state)


def _clear_staged(connection: sqlite3.Connection, state: _State) -> None:
    """Move the staged records to `shares` if they are committed, and otherwise discard them."""
    if state.committed:
        # The cache grows to 32 MB, since changed pages cost a sync each time that they overflow it.
        connection.execute("PRAGMA cache_size = -32768")
        connection.execute("REPLACE INTO shares SELECT row, record FROM staged")
    connection.execute("DELETE FROM staged")
    state.staged = None
    state.parent = None


def _write(connection: sqlite3.Connection, table: str, shares: Sequence[Shares]) -> None:
    for part in shares:
        records = np.empty((len(part.rows), len(part.planes) + _EXTRA_WORDS), "<u4")
        records[:, _ROW] = part.rows
        records[:, _VERSION] = part.versions
        records[:, _SHARE] = part.planes.T
        records[:, _CHECKSUM] = _checksums(records)
        size = _record_bytes(len(part.planes))
        for span in _spans(len(records), size):
            values = {"size": size, "rows": _json(part.rows[span]), "records": records[span]}
            connection.execute(_WRITE.format(table), values)


def _spans(count: int, record_bytes: int) -> list[slice]:
    """Cut so many records into runs that each fit one statement."""
    per_statement = max(1, _STATEMENT_BYTES // record_bytes)
    return [slice(start, start + per_statement) for start in range(0, count, per_statement)]


def _json(rows: Rows) -> str:
    return msgspec.json.encode(rows.tolist()).decode()


def _checksums(records: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """For records of shape (rows, words), the CRC-32 of each without its last word: (rows,)."""
    covered = np.ascontiguousarray(records[:, :_CHECKSUM])
    # With each record viewed as one opaque value, NumPy makes all their `bytes` in one call.
    opaque = f"V{_WORD_BYTES * covered.shape[1]}"
    as_bytes = covered.view(opaque).ravel().tolist()
    return np.fromiter(map(zlib.crc32, as_bytes), np.uint32, count=len(records))
