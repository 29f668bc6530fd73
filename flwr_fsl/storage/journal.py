"""The coordinator's journal: which rounds are committed, and which rows each wrote.

Format 2. It holds only what the coordinator sees anyway, and no share. Format 1 lacks the tables
`routed` and `privacy`, and gains them with its first new round.
"""

import sqlite3
import zlib
from pathlib import Path

import msgspec
import numpy as np

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Commit, Phase, Setup
from flwr_fsl.protocol.store import Entry, PrivacyRecord
from flwr_fsl.storage import checked
from flwr_fsl.storage.sqlite_file import SqliteFile

FORMAT = 2
_NEW_TABLES = "routed (round INTEGER, value BLOB)", "privacy (value BLOB)"
_TABLES = [
    "heading (value BLOB)",
    "rounds (round INTEGER PRIMARY KEY, entry BLOB, rows BLOB)",
    *_NEW_TABLES,
]


class Heading(msgspec.Struct):
    setup: Setup


class _Routed(msgspec.Struct):
    round: int
    phase: Phase
    clients: list[str]


class _Privacy(msgspec.Struct):
    record: PrivacyRecord


class RoundJournal:
    """A `Journal` on disk, or in memory if `path` is None. One that exists keeps its heading."""

    def __init__(self, path: Path | None, heading: Heading | None = None) -> None:
        self._file = SqliteFile(path, b"FSLj", FORMAT, _TABLES)
        self.entries: list[Entry] = []
        with self._file.transaction() as connection:
            if found := connection.execute("SELECT value FROM heading").fetchone():
                heading = checked.load(found[0], Heading)
            elif heading is None:
                raise checked.ChecksumError("it is empty")
            else:
                connection.execute("INSERT INTO heading VALUES (?)", (checked.dump(heading),))
            self.heading = heading
            self.versions: Rows = np.zeros(heading.setup.rows, np.uint32)
            for entry, rows in connection.execute("SELECT entry, rows FROM rounds ORDER BY round"):
                gaps = np.frombuffer(zlib.decompress(checked.load(rows, bytes)), "<u4")
                self._remember(checked.load(entry, Entry), np.cumsum(gaps, dtype=np.uint32))
            self._routed = [checked.load(v, _Routed) for v in _values(connection, "routed")]
            self.privacy = [
                checked.load(v, _Privacy).record for v in _values(connection, "privacy")
            ]

    def append(self, entry: Entry, rows: Rows) -> None:
        round = entry.commit.round
        with self._file.transaction() as connection:
            _migrate(connection)
            _insert(connection, entry, rows)
            connection.execute("DELETE FROM routed WHERE round < ?", (round,))
        self._remember(entry, rows)
        self._routed = [routed for routed in self._routed if routed.round >= round]

    def routed(self, round: int, phase: Phase) -> list[list[str]]:
        return [r.clients for r in self._routed if (r.round, r.phase) == (round, phase)]

    def add_routed(self, round: int, phase: Phase, clients: list[str]) -> None:
        routed = _Routed(round, phase, clients)
        with self._file.transaction() as connection:
            _migrate(connection)
            connection.execute("INSERT INTO routed VALUES (?, ?)", (round, checked.dump(routed)))
        self._routed.append(routed)

    def add_privacy(self, record: PrivacyRecord) -> None:
        with self._file.transaction() as connection:
            connection.execute("INSERT INTO privacy VALUES (?)", (checked.dump(_Privacy(record)),))
        self.privacy.append(record)

    def rebuild(self, heading: Heading, head: Commit | None, versions: Rows) -> None:
        """Fill an empty journal. Of earlier rounds, only the rows that survive are known."""
        commits = [*(Commit(round, "") for round in range(head.round)), head] if head else []
        entries = [Entry(commit) for commit in commits]
        order = np.argsort(versions, kind="stable").astype(np.uint32)
        rows = np.split(order, np.searchsorted(versions[order], np.arange(1, len(entries))))
        with self._file.transaction() as connection:
            connection.execute("UPDATE heading SET value = ?", (checked.dump(heading),))
            for entry, own in zip(entries, rows, strict=False):
                _insert(connection, entry, own)
        self.heading, self.entries, self.versions = heading, entries, versions.copy()

    def amend(self, entry: Entry) -> None:
        with self._file.transaction() as connection:
            connection.execute(
                "UPDATE rounds SET entry = ? WHERE round = ?",
                (checked.dump(entry), entry.commit.round),
            )

    def _remember(self, entry: Entry, rows: Rows) -> None:
        if entry.commit.round != len(self.entries):
            raise checked.ChecksumError(f"round {len(self.entries)} is missing")
        self.entries.append(entry)
        self.versions[rows] = entry.commit.round


def _is_new(connection: sqlite3.Connection) -> bool:
    return bool(connection.execute("PRAGMA user_version").fetchone()[0] == FORMAT)


def _values(connection: sqlite3.Connection, table: str) -> list[bytes]:
    query = f"SELECT value FROM {table} ORDER BY rowid"
    return [value for (value,) in connection.execute(query)] if _is_new(connection) else []


def _migrate(connection: sqlite3.Connection) -> None:
    if not _is_new(connection):
        for table in _NEW_TABLES:
            connection.execute(f"CREATE TABLE {table}")
        connection.execute(f"PRAGMA user_version = {FORMAT}")


def _insert(connection: sqlite3.Connection, entry: Entry, rows: Rows) -> None:
    gaps = zlib.compress(np.diff(rows, prepend=0).astype("<u4").tobytes(), 1)
    connection.execute(
        "INSERT INTO rounds VALUES (?, ?, ?)",
        (entry.commit.round, checked.dump(entry), checked.dump(gaps)),
    )
