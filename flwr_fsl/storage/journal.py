"""The coordinator's journal: which rounds are committed, and which rows each wrote.

It holds only what the coordinator sees anyway, and no share. This is format 4. Format 3 lacks all
that the heading says of growth, format 2 also the privacy records `Invited` and `Unusable`, and
format 1 the tables `routed` and `privacy`. An earlier format opens as it is, and is brought up to
date with the first round, growth or record that is added.
"""

import sqlite3
import zlib
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from flwr_fsl.protocol.batch import Rows, pack_rows, unpack_rows
from flwr_fsl.protocol.growth import renumber
from flwr_fsl.protocol.messages import Blob, Commit, Growth, Phase, Setup, Stage
from flwr_fsl.protocol.store import Entry, PrivacyRecord, Selected
from flwr_fsl.storage import checked
from flwr_fsl.storage.sqlite_file import SqliteFile

FORMAT = 4
_KIND = b"FSLj"
_FIRST_FORMAT = 1
_FIRST_TABLES = [
    "heading (value BLOB)",
    "rounds (round INTEGER PRIMARY KEY, entry BLOB, rows BLOB)",
]
_LATER_TABLES = [
    "routed (round INTEGER, value BLOB)",
    "privacy (value BLOB)",
]


class EarlierStage(msgspec.Struct):
    """A size that the model had until after this round. Rounds list their rows as they were."""

    stage: Stage
    last_round: int


class PrivateLengths(msgspec.Struct):
    """The lengths of the initial private arrays, which tell the coordinator when those grow."""

    lengths: dict[str, int] = {}  # by name. An array of unknown length is missing
    grown: tuple[str, ...] = ()  # the arrays of which some client may hold a shorter one
    grown_after: int = 0  # the last round before the last of them grew


class Heading(msgspec.Struct):
    setup: Setup
    earlier: tuple[EarlierStage, ...] = ()  # oldest first
    private: PrivateLengths = msgspec.field(default_factory=PrivateLengths)


class _Routed(msgspec.Struct):
    """The clients of an attempt that has reached its routers."""

    round: int
    phase: Phase
    clients: list[str]


class _Privacy(msgspec.Struct):
    record: PrivacyRecord


class RoundJournal:
    """A `Journal` on disk, or in memory if `path` is None. One that exists keeps its heading."""

    def __init__(self, path: Path | None, heading: Heading | None = None) -> None:
        self._file = SqliteFile(path, _KIND, FORMAT, _FIRST_TABLES + _LATER_TABLES)
        self.entries: list[Entry] = []
        with self._file.transaction() as connection:
            self.heading = _load_or_store_heading(connection, heading)
            self.versions: Rows = np.zeros(self.heading.setup.rows, np.uint32)
            for value, rows in connection.execute("SELECT entry, rows FROM rounds ORDER BY round"):
                entry = checked.load(value, Entry)
                self._remember(entry, self._as_numbered_now(_load_rows(rows), entry.commit.round))
            self._routed = [checked.load(value, _Routed) for value in _values(connection, "routed")]
            self.privacy = [
                checked.load(value, _Privacy).record for value in _values(connection, "privacy")
            ]

    def append(self, entry: Entry, rows: Rows) -> None:
        """Commit a round. The routed attempts of earlier rounds can never be repeated, and go."""
        round = entry.commit.round
        with self._file.transaction() as connection:
            _migrate(connection)
            _insert(connection, entry, rows)
            connection.execute("DELETE FROM routed WHERE round < ?", (round,))
        self._remember(entry, rows)
        self._routed = [routed for routed in self._routed if routed.round >= round]

    def grow(self, setup: Setup) -> None:
        """Commit a growth. The routed attempts stay, since the next round may repeat their sums."""
        before = self.heading.setup
        ended = EarlierStage(before.stage, last_round=len(self.entries) - 1)
        heading = replace(self.heading, setup=setup, earlier=(*self.heading.earlier, ended))
        selections = [record for record in self.privacy if isinstance(record, Selected)]
        renumbered = [_renumbered(selection, before, setup) for selection in selections[-1:]]
        self.store_heading(heading, *renumbered)

        written = np.flatnonzero(self.versions).astype(np.uint32)
        versions = np.zeros(setup.rows, np.uint32)
        versions[renumber(written, before.stage.rows, setup.stage.rows)] = self.versions[written]
        self.versions = versions

    def stage_after(self, growth: Growth | None) -> Stage | None:
        stages = [self.heading.setup.stage, *(earlier.stage for earlier in self.heading.earlier)]
        return next((stage for stage in stages if stage.growth == growth), None)

    def store_heading(self, heading: Heading, *records: PrivacyRecord) -> None:
        """Replace the heading and add these records, all or nothing."""
        with self._file.transaction() as connection:
            _migrate(connection)
            connection.execute("UPDATE heading SET value = ?", (checked.dump(heading),))
            for record in records:
                _insert_privacy(connection, record)
        self.heading = heading
        self.privacy.extend(records)

    def routed(self, round: int, phase: Phase) -> list[list[str]]:
        return [
            routed.clients
            for routed in self._routed
            if routed.round == round and routed.phase is phase
        ]

    def add_routed(self, round: int, phase: Phase, clients: list[str]) -> None:
        routed = _Routed(round, phase, clients)
        with self._file.transaction() as connection:
            _migrate(connection)
            connection.execute("INSERT INTO routed VALUES (?, ?)", (round, checked.dump(routed)))
        self._routed.append(routed)

    def add_privacy(self, record: PrivacyRecord) -> None:
        with self._file.transaction() as connection:
            _migrate(connection)
            _insert_privacy(connection, record)
        self.privacy.append(record)

    def rebuild(self, heading: Heading, head: Commit | None, versions: Rows) -> None:
        """Fill an empty journal from what the databases hold.

        Of the rounds before `head`, all that is known is which rows they were the last to write.
        """
        entries = []
        if head:
            entries = [Entry(Commit(round, id="")) for round in range(head.round)]
            entries.append(Entry(head))
        by_version = np.argsort(versions, kind="stable").astype(np.uint32)
        cuts = np.searchsorted(versions[by_version], np.arange(1, len(entries)))
        rows_by_round = np.split(by_version, cuts)
        with self._file.transaction() as connection:
            _migrate(connection)
            connection.execute("UPDATE heading SET value = ?", (checked.dump(heading),))
            for entry, rows in zip(entries, rows_by_round, strict=False):
                _insert(connection, entry, rows)
        self.heading = heading
        self.entries = entries
        self.versions = versions.copy()

    def amend(self, entry: Entry) -> None:
        with self._file.transaction() as connection:
            connection.execute(
                "UPDATE rounds SET entry = ? WHERE round = ?",
                (checked.dump(entry), entry.commit.round),
            )

    def _as_numbered_now(self, rows: Rows, round: int) -> Rows:
        """The present numbers of the rows that were stored for this round."""
        for earlier in self.heading.earlier:
            if round <= earlier.last_round:
                return renumber(rows, earlier.stage.rows, self.heading.setup.stage.rows)
        return rows

    def _remember(self, entry: Entry, rows: Rows) -> None:
        if entry.commit.round != len(self.entries):
            raise checked.ChecksumError(f"round {len(self.entries)} is missing")
        self.entries.append(entry)
        self.versions[rows] = entry.commit.round


def _load_or_store_heading(connection: sqlite3.Connection, new: Heading | None) -> Heading:
    stored = connection.execute("SELECT value FROM heading").fetchone()
    if stored:
        return checked.load(stored[0], Heading)
    if new is None:
        raise checked.ChecksumError("it is empty")
    connection.execute("INSERT INTO heading VALUES (?)", (checked.dump(new),))
    return new


def _format_of(connection: sqlite3.Connection) -> int:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    return int(version)


def _values(connection: sqlite3.Connection, table: str) -> list[bytes]:
    """The values in one of the later tables, oldest first."""
    if _format_of(connection) == _FIRST_FORMAT:
        return []
    rows = connection.execute(f"SELECT value FROM {table} ORDER BY rowid")
    return [value for (value,) in rows]


def _migrate(connection: sqlite3.Connection) -> None:
    found = _format_of(connection)
    if found == _FIRST_FORMAT:
        for table in _LATER_TABLES:
            connection.execute(f"CREATE TABLE {table}")
    if found != FORMAT:
        connection.execute(f"PRAGMA user_version = {FORMAT}")


def _insert(connection: sqlite3.Connection, entry: Entry, rows: Rows) -> None:
    connection.execute(
        "INSERT INTO rounds VALUES (?, ?, ?)",
        (entry.commit.round, checked.dump(entry), _dump_rows(rows)),
    )


def _insert_privacy(connection: sqlite3.Connection, record: PrivacyRecord) -> None:
    connection.execute("INSERT INTO privacy VALUES (?)", (checked.dump(_Privacy(record)),))


def _renumbered(selection: Selected, before: Setup, after: Setup) -> Selected:
    """The same selection, with the numbers that its rows have after a growth."""
    rows = unpack_rows(Blob(selection.rows), before)
    renumbered = renumber(rows, before.stage.rows, after.stage.rows)
    return replace(selection, rows=pack_rows(renumbered).data)


def _dump_rows(rows: Rows) -> bytes:
    """Sorted rows are stored as the gaps between them, which compress well."""
    gaps = np.diff(rows, prepend=0).astype("<u4")
    return checked.dump(zlib.compress(gaps.tobytes(), level=1))


def _load_rows(stored: bytes) -> Rows:
    gaps = np.frombuffer(zlib.decompress(checked.load(stored, bytes)), "<u4")
    return np.cumsum(gaps, dtype=np.uint32)
