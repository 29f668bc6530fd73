"""Sparse linear maps over planes: the one bulk product behind encoding, reading and repair.

A plane holds one symbol of each of many rows. Data is laid out as (planes, rows), so every
product runs along contiguous memory.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from flwr_fsl.coding.field import MERSENNE_31, Field, Symbols

# Three products of 31-bit symbols and a carry fit in 64 bits.
TERMS_PER_PASS = 3
_TILE_SYMBOLS = 1 << 15
_FEWEST_ROWS_IN_A_TILE = 16
# Loading Numba costs about as much as this many products in NumPy. A process switches once it
# has done that much work, so a small job never waits for it and a large one loses little.
_NUMBA_AFTER = 60_000_000
_products_done = 0


class LinearMap:
    """Output plane i is Σ coefficient × input plane, over the items of `outputs[i]`."""

    def __init__(self, field: Field, outputs: Sequence[Mapping[int, int]]) -> None:
        self.field = field
        longest = max((len(terms) for terms in outputs), default=1)
        passes = max(1, math.ceil(longest / TERMS_PER_PASS))
        # Both arrays are (outputs, terms). An output with fewer terms is padded with zeros.
        shape = (len(outputs), passes * TERMS_PER_PASS)
        self._planes = np.zeros(shape, np.intp)
        self._coefficients = np.zeros(shape, np.uint32)
        for output, terms in enumerate(outputs):
            self._planes[output, : len(terms)] = list(terms)
            self._coefficients[output, : len(terms)] = list(terms.values())

    @classmethod
    def of(cls, field: Field, matrix: Iterable[Iterable[int]]) -> "LinearMap":
        """The map that multiplies by a matrix of symbols: (outputs, input planes)."""
        return cls(field, [dict(enumerate(row)) for row in matrix])

    def apply(self, sources: Sequence[Symbols]) -> Symbols:
        """Map the stacked planes of `sources`, each (planes, rows), to (outputs, rows)."""
        global _products_done
        rows = sources[0].shape[1]
        _products_done += self._planes.size * rows
        if self.field.prime == MERSENNE_31 and _products_done > _NUMBA_AFTER:
            return self.apply_compiled(sources)
        return self.apply_tiled(sources)

    def apply_tiled(self, sources: Sequence[Symbols]) -> Symbols:
        """What `apply` does, in NumPy. It takes a few rows at a time, to stay in the cache."""
        outputs, terms = self._planes.shape
        rows = sources[0].shape[1]
        result = np.empty((outputs, rows), self.field.dtype)
        if not outputs:
            return result

        prime = self.field.prime
        coefficients = self._coefficients.astype(np.uint64)[:, :, None]
        step = max(_FEWEST_ROWS_IN_A_TILE, _TILE_SYMBOLS // outputs)
        for start in range(0, rows, step):
            some_rows = slice(start, start + step)
            tile = np.concatenate([source[:, some_rows] for source in sources], dtype=np.uint64)
            total = np.zeros((outputs, tile.shape[1]), np.uint64)
            for term in range(terms):
                total += tile[self._planes[:, term]] * coefficients[:, term]
                if (term + 1) % TERMS_PER_PASS == 0:
                    # This is `total %= prime`, but NumPy divides faster than it takes remainders.
                    total -= total // prime * prime
            result[:, some_rows] = total
        return result

    def apply_compiled(self, sources: Sequence[Symbols]) -> Symbols:
        """What `apply` does, in one compiled loop. It works for GF(2³¹ − 1) only."""
        from flwr_fsl.coding.kernel import combine

        # Numba needs one array type across the tuple, and received planes are read-only.
        views = tuple(np.ascontiguousarray(source).view(np.uint32) for source in sources)
        for view in views:
            view.flags.writeable = False

        # The sources are not stacked here. Each term names its source, and its plane in that.
        first_planes = np.cumsum([0, *(len(view) for view in views)])
        owners = np.searchsorted(first_planes, self._planes, side="right") - 1
        planes = self._planes - first_planes[owners]

        rows = views[0].shape[1]
        result = np.empty((len(self._planes), rows), np.uint32)
        combine(views, owners, planes, self._coefficients, result)
        return result
