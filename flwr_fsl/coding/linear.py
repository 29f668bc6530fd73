"""Sparse linear maps over planes: the one bulk product behind encoding, reading and repair.

A plane holds one symbol of each of many rows. Data is laid out as (planes, rows), so every
product runs along contiguous memory.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from flwr_fsl.coding.field import MERSENNE_31, Field, Symbols

# Three products of 31-bit symbols and a carry fit in 64 bits.
TERMS_PER_PASS = 3
_TILE_SYMBOLS = 1 << 15
# Loading Numba costs about as much as this many products in NumPy. A process switches once it
# has done that much work, so a small job never waits for it and a large one loses little.
_NUMBA_AFTER = 60_000_000
_products_done = 0


class LinearMap:
    """Output plane i is Σ coefficient × input plane, over the items of `outputs[i]`."""

    def __init__(self, field: Field, outputs: Sequence[Mapping[int, int]]) -> None:
        self.field = field
        longest = max((len(terms) for terms in outputs), default=1)
        shape = (len(outputs), max(1, -(-longest // TERMS_PER_PASS)) * TERMS_PER_PASS)
        self._planes = np.zeros(shape, np.intp)
        self._coefficients = np.zeros(shape, np.uint32)
        for row, terms in enumerate(outputs):
            self._planes[row, : len(terms)] = list(terms)
            self._coefficients[row, : len(terms)] = list(terms.values())

    def apply(self, sources: Sequence[Symbols]) -> Symbols:
        """Map the stacked planes of `sources`, each (planes, rows), to (outputs, rows)."""
        global _products_done
        _products_done += self._planes.size * sources[0].shape[1]
        if self.field.prime == MERSENNE_31 and _products_done > _NUMBA_AFTER:
            return self.apply_compiled(sources)
        return self.apply_tiled(sources)

    def apply_tiled(self, sources: Sequence[Symbols]) -> Symbols:
        result = np.empty((len(self._planes), sources[0].shape[1]), self.field.dtype)
        coefficients = self._coefficients.astype(np.uint64)[:, :, None]
        step = max(16, _TILE_SYMBOLS // max(1, len(result)))
        for start in range(0, result.shape[1] if len(result) else 0, step):
            tile = np.concatenate([s[:, start : start + step] for s in sources], dtype=np.uint64)
            total = np.zeros((len(result), tile.shape[1]), np.uint64)
            for term in range(self._planes.shape[1]):
                total += tile[self._planes[:, term]] * coefficients[:, term]
                if (term + 1) % TERMS_PER_PASS == 0:
                    total -= total // self.field.prime * self.field.prime
            result[:, start : start + step] = total
        return result

    def apply_compiled(self, sources: Sequence[Symbols]) -> Symbols:
        """The same product in one fused loop, for GF(2³¹ − 1) only."""
        from flwr_fsl.coding.kernel import combine

        # Numba needs one array type across the tuple, and received planes are read-only.
        views = tuple(np.ascontiguousarray(source).view(np.uint32) for source in sources)
        for view in views:
            view.flags.writeable = False
        starts = np.cumsum([0, *(len(view) for view in views)])
        owners = np.searchsorted(starts, self._planes, side="right") - 1
        result = np.empty((len(self._planes), views[0].shape[1]), np.uint32)
        combine(views, owners, self._planes - starts[owners], self._coefficients, result)
        return result
