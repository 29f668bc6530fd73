"""The coordinator's journal: which rounds are committed, and which rows each wrote.

Format 1. It holds only what the coordinator sees anyway, and no share.
"""

import sqlite3
import zlib
from pathlib import Path

import msgspec
import numpy as np

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Commit, Setup
from flwr_fsl.protocol.store import Entry
from flwr_fsl.storage import checked
from flwr_fsl.storage.sqlite_file import SqliteFile

FORMAT = 1
_TABLES = ["heading (value BLOB)", "rounds (round INTEGER PRIMARY KEY, entry BLOB, rows BLOB)"]


class Heading(msgspec.Struct):
    setup: Setup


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

    def append(self, entry: Entry, rows: Rows) -> None:
        with self._file.transaction() as connection:
            _insert(connection, entry, rows)
        self._remember(entry, rows)

    def rebuild(self, heading: Heading, head: Commit, versions: Rows) -> None:
        """Fill an empty journal. Of earlier rounds, only the rows that survive are known."""
        entries = [Entry(Commit(round, "")) for round in range(head.round)] + [Entry(head)]
        order = np.argsort(versions, kind="stable").astype(np.uint32)
        rows = np.split(order, np.searchsorted(versions[order], np.arange(1, len(entries))))
        with self._file.transaction() as connection:
            connection.execute("UPDATE heading SET value = ?", (checked.dump(heading),))
            for entry, own in zip(entries, rows, strict=True):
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


def _insert(connection: sqlite3.Connection, entry: Entry, rows: Rows) -> None:
    gaps = zlib.compress(np.diff(rows, prepend=0).astype("<u4").tobytes(), 1)
    connection.execute(
        "INSERT INTO rounds VALUES (?, ?, ?)",
        (entry.commit.round, checked.dump(entry), checked.dump(gaps)),
    )
