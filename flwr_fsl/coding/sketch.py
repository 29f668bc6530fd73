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
# A cell has these three words, and then any that the caller adds.
WORDS = 3
_R = 0
_R_TIMES_ROW = 1
_R_TIMES_CHECK = 2

# With fewer than 1.222 cells for each row, peeling stalls.
_CELLS_PER_ROW = 1.25
# A small sketch needs room to spare, or two rows share all three cells too often.
_SPARE_CELLS = 60
_SPARE_CELLS_PER_ROOT = 6
# A sketch with no empty cell says nothing of its rows. They are put at this many for each cell.
GROWTH = 8


class StalledError(Exception):
    """The sketch is too small for its rows, of which there are about `rows`."""

    def __init__(self, rows: int) -> None:
        super().__init__(f"the sketch is too small for about {rows} rows")
        self.rows = rows


def cells_for(rows: float) -> int:
    """How many cells a sketch of so many rows needs. It is a multiple of three."""
    cells = _CELLS_PER_ROW * rows + _SPARE_CELLS_PER_ROOT * math.sqrt(rows) + _SPARE_CELLS
    return HASHES * math.ceil(cells / HASHES)


@dataclass(frozen=True)
class Sketch:
    """The size and the hashes of a sketch. Its content is a *table* of (cells, words)."""

    cells: int
    salt: str
    limit: int  # Every row is below this.

    def add(self, table: Symbols, rows: NDArray[np.uint32], r: Symbols, *more: Symbols) -> None:
        """Add rows to a table, in place. `r` and each further word in `more` are (rows,)."""
        words = [r, FIELD.multiply(r, rows), FIELD.multiply(r, self._check(rows)), *more]
        self._spread(table, rows, np.stack(words, axis=1))

    def peel(self, table: Symbols) -> tuple[NDArray[np.uint32], Symbols]:
        """The sorted rows of a table, and the sums of their further words: (rows, words − 3).

        Raises `StalledError` if the table has too many rows to give them all away.
        """
        remaining = table.copy()
        found_rows = [np.zeros(0, np.uint32)]
        found_words = [np.zeros((0, table.shape[1]), table.dtype)]
        found_count = 0

        # Only a cell that has changed can have come to hold one row alone. The count ends the
        # loop for a table that is no sum of sketches, which could give rows for ever.
        changed = np.arange(self.cells)
        while changed.size and found_count <= self.cells:
            candidates = changed[remaining[changed, _R] != 0]
            rows, cells = self._alone(remaining, candidates)
            words = remaining[cells]
            found_rows.append(rows)
            found_words.append(words)
            found_count += len(rows)
            # Adding the negated words takes these rows out of all their cells.
            changed = self._spread(remaining, rows, FIELD.prime - words)

        rows, places = np.unique(np.concatenate(found_rows), return_index=True)
        found_a_row_twice = len(rows) < found_count
        # A row whose r's cancel leaves its further words behind, so those must be gone too.
        if remaining.any() or found_a_row_twice:
            raise StalledError(self._estimate_rows(table))
        return rows, np.concatenate(found_words)[places, WORDS:]

    def _estimate_rows(self, table: Symbols) -> int:
        """About how many rows a table holds, judged by how many of its cells are empty."""
        empty = int(np.count_nonzero(~table.any(axis=1)))
        if not 0 < empty < self.cells:
            return GROWTH * self.cells
        # A row leaves a cell empty with the chance 1 − 3/cells, so n rows leave the fraction
        # exp(−3n/cells) of them empty.
        return math.ceil(-self.cells / HASHES * math.log(empty / self.cells))

    def _alone(
        self, table: Symbols, cells: NDArray[np.intp]
    ) -> tuple[NDArray[np.uint32], NDArray[np.intp]]:
        """The different rows that have one of these cells to themselves, and such a cell each."""
        r = table[cells, _R]
        rows = FIELD.multiply(table[cells, _R_TIMES_ROW], FIELD.invert(r)).astype(np.uint32)

        # A cell of several rows gives a random number, which fails one of three tests: it must
        # be a row of the model, match the check word, and hash to this very cell.
        matches_check = FIELD.multiply(r, self._check(rows)) == table[cells, _R_TIMES_CHECK]
        is_plausible = (rows < self.limit) & matches_check
        rows = rows[is_plausible]
        cells = cells[is_plausible]
        hashes_here = (three_places(rows, self.salt, self.cells) == cells).any(axis=0)

        rows, first = np.unique(rows[hashes_here], return_index=True)
        return rows, cells[hashes_here][first]

    def _check(self, rows: NDArray[np.uint32]) -> Symbols:
        """check(k) for each row k: (rows,)."""
        hashed = mix(rows, f"{self.salt} check")
        return (hashed % np.uint64(FIELD.prime)).astype(FIELD.dtype)

    def _spread(self, table: Symbols, rows: NDArray[np.uint32], words: Symbols) -> NDArray[np.intp]:
        """Add each row's `words` (rows, words) to its three cells, and return those cells."""
        places = three_places(rows, self.salt, self.cells)
        cells, index_in_cells = np.unique(places, return_inverse=True)
        # Rows may share a cell, so the words are added up in 64 bits and reduced once.
        totals = table[cells].T.astype(np.uint64, order="C")  # (words, cells)
        for total, word in zip(totals, words.T, strict=True):
            once_for_each_hash = np.tile(word.astype(np.uint64), HASHES)
            np.add.at(total, index_in_cells.ravel(), once_for_each_hash)
        table[cells] = (totals % np.uint64(FIELD.prime)).T
        return cells
