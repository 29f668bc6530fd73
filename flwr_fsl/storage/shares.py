"""One database's shares in its own SQLite file.

Format 2 is a `ShareLog` and a state. A staged write is the end of the log. Its commit changes only
the state, after which reads see those chunks too. Cleaning the log can wait until the database
is idle. A file of format 1 is read as it is, and is converted in the transaction of its next write.
"""

import secrets
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.extent import Extent
from flwr_fsl.protocol.messages import Commit, Setup, Status
from flwr_fsl.protocol.store import Shares, StoreError
from flwr_fsl.storage import checked, share_log, share_records, shares_format_1
from flwr_fsl.storage.share_index import NOWHERE, ShareIndex
from flwr_fsl.storage.share_log import MOST_WASTE, ShareLog
from flwr_fsl.storage.sqlite_file import CorruptFileError, SqliteFile, set_aside

FORMAT = 2
_TABLES = ["state (id INTEGER PRIMARY KEY, value BLOB)", *share_log.TABLES]
_STAMP_BYTES = 16


class _State(msgspec.Struct):
    """Where a store stands. The table `state` holds this as its only row."""

    # This names the model and the database whose shares these are.
    owner: str | None = None
    # The store has every row as of this commit.
    whole: Commit | None = None
    # This is the last commit that it took. It is ahead of `whole` if it missed one before that.
    applied: Commit | None = None
    # This is the write whose records are the chunks from `staged_from` on.
    staged: Commit | None = None
    # This is the write that the staged one follows.
    parent: Commit | None = None
    staged_from: int = NOWHERE + 1
    # The next chunk gets this number.
    end: int = NOWHERE + 1
    # This is drawn anew whenever the log changes, so an index can tell that it is out of date.
    stamp: bytes = b""
    # This says which of the model's rows it has, and in which slots.
    extent: Extent = msgspec.field(default_factory=Extent)

    @property
    def committed(self) -> bool:
        """Whether the staged write is committed."""
        return self.staged is not None and self.staged == self.applied

    @property
    def readable_end(self) -> int:
        """Reads see the chunks before this number."""
        if self.staged is None or self.committed:
            return self.end
        return self.staged_from

    def commit(self, commit: Commit | None) -> bool:
        """Apply the staged write, if `commit` is its own. Returns whether the state has changed."""
        if commit is None or self.staged != commit or self.committed:
            return False
        if self.whole and self.whole == self.parent:
            self.whole = commit
        self.applied = commit
        return True

    def status(self) -> Status:
        return Status(self.whole, self.applied, self.extent.growth)


class ShareStore:
    """A `Store` on disk, or in memory if `path` is None."""

    def __init__(self, path: Path | None) -> None:
        self._file = SqliteFile(path, kind=b"FSLs", version=FORMAT, tables=_TABLES)
        # This is used only within transactions, of which one runs at a time.
        self._index = ShareIndex(stamp=b"")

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

    def extent(self) -> Extent:
        with self._transaction() as (_, state):
            return state.extent

    def set_extent(self, owner: str, extent: Extent) -> None:
        with self._transaction(owner) as (connection, state):
            state.owner = owner
            state.extent = extent
            _save_state(connection, state)

    def verify(self, head: Commit | None, setup: Setup | None = None) -> Status:
        """Check every record, and change nothing.

        It returns the status that the store will have after a request with `head` and `setup`.
        """
        if self._file.path and not self._file.path.exists():
            return Status()
        with self._file.transaction() as connection:
            state = _load_state(connection)
            if not _is_sound(connection, state):
                raise checked.ChecksumError("a row fails its checksum")
        state.commit(head)
        if setup is not None:
            state.extent = state.extent.committed(setup)
        return state.status()

    def read(self, rows: Rows, planes: int) -> Shares:
        """The committed shares of these rows, as (planes, rows), with their versions."""
        words = share_records.words_for(planes)
        with self._transaction() as (connection, state):
            if shares_format_1.is_format_1(connection):
                records = shares_format_1.read(connection, rows, words, committed=state.committed)
            else:
                log = ShareLog(connection, state.end)
                records = log.read(self._current_index(log, state), rows, words)
        return share_records.to_shares(rows, records)

    def stage(
        self, owner: str, commit: Commit, parent: Commit | None, shares: Sequence[Shares]
    ) -> None:
        """Store a write, which reads do not show until its commit."""
        with self._transaction(owner) as (connection, state), self._edit(connection, state) as log:
            state.owner = owner
            state.staged = commit
            state.parent = parent
            state.staged_from = log.end
            _append(log, shares)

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
            if state.committed and self._needs_cleaning(connection, state):
                with self._edit(connection, state):
                    pass  # Every edit begins by cleaning.
                before_sync()

    def install(self, owner: str, shares: Sequence[Shares], completes: Commit | None) -> None:
        """Store repaired shares. The last piece names the commit that it makes whole."""
        with self._transaction(owner) as (connection, state):
            # After a change, the check would have to write, and take a full disk for damage.
            if not shares_format_1.is_format_1(connection):
                ShareLog(connection, state.end).check_order()
            with self._edit(connection, state) as log:
                _install(log, state, owner, shares, completes)

    def load(self, owner: str, shares: Sequence[Shares], completes: Commit | None) -> None:
        """Store a piece of the first sharing. The store is whole only after the last piece."""
        with self._transaction(owner) as (connection, state), self._edit(connection, state) as log:
            # Shares of two sharings do not fit together, and their versions do not tell them
            # apart. So an earlier sharing stops counting as soon as another begins.
            state.whole = None
            state.applied = None
            _install(log, state, owner, shares, completes)

    def _current_index(self, log: ShareLog, state: _State) -> ShareIndex:
        """The index of all that reads see. It is made anew if the file has changed behind it."""
        if self._index.stamp != state.stamp or self._index.end > state.readable_end:
            self._index = ShareIndex(state.stamp)
        log.extend_index(self._index, state.readable_end)
        return self._index

    def _needs_cleaning(self, connection: sqlite3.Connection, state: _State) -> bool:
        if shares_format_1.is_format_1(connection):
            return False
        index = self._current_index(ShareLog(connection, state.end), state)
        return bool(index.wasteful(MOST_WASTE))

    @contextmanager
    def _edit(self, connection: sqlite3.Connection, state: _State) -> Iterator[ShareLog]:
        """The log, cleaned and with nothing staged. The state is saved when the block ends."""
        if shares_format_1.is_format_1(connection):
            _migrate(connection, state)
        log = ShareLog(connection, state.end)
        index = self._current_index(log, state)
        # Should the transaction fail, the file keeps its old stamp, and this index is dropped.
        state.stamp = secrets.token_bytes(_STAMP_BYTES)
        index.stamp = state.stamp

        # A staged write that was never committed is discarded.
        log.delete(state.readable_end, state.end)
        state.staged = None
        state.parent = None
        log.clean(index, index.wasteful(MOST_WASTE))
        yield log
        state.end = log.end
        _save_state(connection, state)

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


def file_bytes(rows: int, planes: int, written: int, rounds: int) -> float:
    """What a segment takes in a store's file, after rounds that each write so many of its rows.

    Beside the live records, there are the last write and the dead ones that cleaning has left.
    """
    # A write of all rows leaves whole chunks dead, and those are always deleted.
    earlier_writes = 0 if written == rows else (rounds - 1) * written
    dead = min(earlier_writes, MOST_WASTE * rows)
    return share_log.log_bytes(rows + dead + written, share_records.words_for(planes))


def _load_state(connection: sqlite3.Connection) -> _State:
    found = connection.execute("SELECT value FROM state").fetchone()
    if found is None:
        return _State()
    return checked.load(found[0], _State)


def _save_state(connection: sqlite3.Connection, state: _State) -> None:
    connection.execute("REPLACE INTO state VALUES (0, ?)", (checked.dump(state),))


def _install(
    log: ShareLog, state: _State, owner: str, shares: Sequence[Shares], completes: Commit | None
) -> None:
    _append(log, shares)
    state.owner = owner
    if completes:
        state.whole = completes
        state.applied = completes


def _append(log: ShareLog, shares: Sequence[Shares]) -> None:
    for part in shares:
        log.append(part.rows, share_records.from_shares(part))


def _is_sound(connection: sqlite3.Connection, state: _State) -> bool:
    """Whether all records that are read now, or after the staged write's commit, are intact."""
    if shares_format_1.is_format_1(connection):
        return shares_format_1.is_sound(connection)
    log = ShareLog(connection, state.end)
    log.check_order()
    index = ShareIndex(state.stamp)
    for end in sorted({state.readable_end, state.end}):
        log.extend_index(index, end)
        if not log.is_sound(index):
            return False
    return True


def _migrate(connection: sqlite3.Connection, state: _State) -> None:
    """Turn format 1 into format 2. A crash undoes all of it, since it is in one transaction."""
    for table in share_log.TABLES:
        connection.execute(f"CREATE TABLE {table}")
    log = ShareLog(connection, state.end)
    shares_format_1.copy(connection, "shares", log)
    state.staged_from = log.end
    shares_format_1.copy(connection, "staged", log)
    state.end = log.end
    # The log goes on to fill the pages that these two leave free.
    connection.execute("DROP TABLE shares")
    connection.execute("DROP TABLE staged")
    connection.execute(f"PRAGMA user_version = {FORMAT}")
    state.stamp = secrets.token_bytes(_STAMP_BYTES)
