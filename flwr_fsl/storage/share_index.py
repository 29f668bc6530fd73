"""Where each row's newest record lies in a `ShareLog`. This is kept in memory only."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows

# Chunks are numbered from 1, so a row that is in chunk 0 has no record.
NOWHERE = 0

Integer = TypeVar("Integer", bound=np.integer)


class Size(NamedTuple):
    """The size of a chunk."""

    records: int
    words: int  # of each record


class ShareIndex:
    """Covers a log's chunks before number `end`. A record is *live* if it is its row's newest.

    It takes six bytes for each row. `stamp` names the state of the file that it was made from.
    """

    def __init__(self, stamp: bytes) -> None:
        self.stamp = stamp
        self.end = NOWHERE + 1
        self.sizes: dict[int, Size] = {}  # by chunk
        self._live = np.zeros(self.end, np.int64)  # by chunk: how many live records it has
        self._chunks = np.zeros(0, np.uint32)  # by row
        self._places = np.zeros(0, np.uint16)  # by row: its record's place within the chunk

    def add(self, chunk: int, rows: Rows, words: int) -> None:
        """Take in a chunk that is newer than all others."""
        row_count = int(rows.max()) + 1
        self._chunks = _with_room(self._chunks, row_count)
        self._places = _with_room(self._places, row_count)
        self._live = _with_room(self._live, chunk + 1)

        np.subtract.at(self._live, self._chunks[rows], 1)
        self._live[chunk] = len(rows)
        self._chunks[rows] = chunk
        self._places[rows] = np.arange(len(rows))
        self.sizes[chunk] = Size(len(rows), words)
        self.end = chunk + 1

    def find(self, rows: Rows) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Each row's chunk, and its place in that. Both are (rows,)."""
        chunks = np.full(len(rows), NOWHERE, np.int64)
        places = np.zeros(len(rows), np.int64)
        known = rows < len(self._chunks)
        chunks[known] = self._chunks[rows[known]]
        places[known] = self._places[rows[known]]
        return chunks, places

    def live_rows(self, chunk: int, rows: Rows) -> Rows:
        """Those of a chunk's rows that no later chunk has."""
        return np.compress(self._chunks[rows] == chunk, rows)

    def wasteful(self, most_waste: float) -> list[int]:
        """The chunks to clean, so that dead records take at most this fraction of the live ones.

        Those with the smallest part of live records go first, since they cost the least to move.
        One without any live record always goes.
        """
        live = self._live.tolist()
        live_words = sum(live[chunk] * size.words for chunk, size in self.sizes.items())
        all_words = sum(size.records * size.words for size in self.sizes.values())
        excess = all_words - (1 + most_waste) * live_words

        def live_part(chunk: int) -> float:
            return float(live[chunk] / self.sizes[chunk].records)

        chosen = []
        for chunk in sorted(self.sizes, key=live_part):
            if excess <= 0 and live[chunk] > 0:
                break
            size = self.sizes[chunk]
            excess -= (size.records - live[chunk]) * size.words
            chosen.append(chunk)
        return chosen


def _with_room(array: NDArray[Integer], length: int) -> NDArray[Integer]:
    """The array, or a copy with zeros added if it is shorter. Doubling keeps the copies few."""
    if len(array) >= length:
        return array
    longer = np.zeros(max(length, 2 * len(array)), array.dtype)
    longer[: len(array)] = array
    return longer
