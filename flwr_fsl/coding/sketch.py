"""An invertible sketch of a set of rows. Sketches add up, and their sum is one of the union.

A row k adds r·(1, k, check(k)) to three cells, for a uniform r. Where a cell holds one row alone,
its words give k away. Taking that row out of its other cells frees more, until all are empty.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import MERSENNE_31, Field, Symbols
from flwr_fsl.coding.hashing import HASHES, mix, three_places

FIELD = Field(MERSENNE_31)
WORDS = 3  # in a cell, before any that the caller adds

_CELLS_PER_ROW = 1.25  # peeling stalls below 1.222
GROWTH = 8  # of the estimate, if no cell is empty


class StalledError(Exception):
    """The sketch is too small for its rows, of which there are about `rows`."""

    def __init__(self, rows: int) -> None:
        super().__init__(f"the sketch is too small for about {rows} rows")
        self.rows = rows


def cells_for(rows: float) -> int:
    """Small sketches need room to spare, or two rows share all three cells too often."""
    return HASHES * math.ceil((_CELLS_PER_ROW * rows + 6 * math.sqrt(rows) + 60) / HASHES)


@dataclass(frozen=True)
class Sketch:
    cells: int
    salt: str
    limit: int  # rows are below it

    def add(self, table: Symbols, rows: NDArray[np.uint32], r: Symbols, *more: Symbols) -> None:
        """Add rows to a table (cells, words). `more` are further words, one for each row."""
        words = [r, FIELD.multiply(r, rows), FIELD.multiply(r, self._check(rows)), *more]
        self._spread(table, rows, np.stack(words, axis=1))

    def peel(self, table: Symbols) -> tuple[NDArray[np.uint32], Symbols]:
        """The sorted rows, and the sums of their further words: (rows, words − 3)."""
        table, empty = table.copy(), int(np.count_nonzero(~table.any(axis=1)))
        found, words = [np.zeros(0, np.uint32)], [table[:0].copy()]
        changed, count = np.arange(self.cells), 0
        while changed.size and count <= self.cells:
            rows, cells = self._alone(table, changed[table[changed, 0] != 0])
            found.append(rows)
            words.append(table[cells])
            changed = self._spread(table, rows, FIELD.prime - words[-1])
            count += len(rows)
        rows, places = np.unique(np.concatenate(found), return_index=True)
        # A row whose r's cancel leaves its further words behind, so those must be gone too.
        if table.any() or len(rows) < count:
            # A row leaves a cell empty with the chance 1 − 3/cells.
            estimate = -self.cells / HASHES * math.log(empty / self.cells) if empty else 0
            raise StalledError(math.ceil(estimate) or GROWTH * self.cells)
        return rows, np.concatenate(words)[places, WORDS:]

    def _alone(
        self, table: Symbols, cells: NDArray[np.intp]
    ) -> tuple[NDArray[np.uint32], NDArray[np.intp]]:
        """The different rows that have one of these cells to themselves, and such a cell each."""
        r = table[cells, 0]
        rows = FIELD.multiply(table[cells, 1], FIELD.invert(r)).astype(np.uint32)
        pure = (rows < self.limit) & (FIELD.multiply(r, self._check(rows)) == table[cells, 2])
        rows, cells = rows[pure], cells[pure]
        at_home = (three_places(rows, self.salt, self.cells) == cells).any(axis=0)
        rows, first = np.unique(rows[at_home], return_index=True)
        return rows, cells[at_home][first]

    def _check(self, rows: NDArray[np.uint32]) -> Symbols:
        return (mix(rows, f"{self.salt} check") % np.uint64(FIELD.prime)).astype(FIELD.dtype)

    def _spread(self, table: Symbols, rows: NDArray[np.uint32], words: Symbols) -> NDArray[np.intp]:
        """Add each row's words to its three cells. Returns the cells."""
        cells, inverse = np.unique(three_places(rows, self.salt, self.cells), return_inverse=True)
        totals = table[cells].T.astype(np.uint64, order="C")
        for total, word in zip(totals, words.T, strict=True):
            np.add.at(total, inverse.ravel(), np.tile(word.astype(np.uint64), HASHES))
        table[cells] = (totals % np.uint64(FIELD.prime)).T
        return cells
