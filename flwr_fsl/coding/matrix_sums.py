"""For each bin, a matrix of bits times a matrix of symbols. Importing this module loads Numba.

The product is taken in whole numbers, so it is exact. It takes only the threads that `threads`
allows, where BLAS would have the databases of one machine compete for its cores.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding import threads
from flwr_fsl.coding.bins import Bins
from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.kernel import compiled

_BYTE = 8
_HALF_BYTE = 4
_PATTERNS = 2**_HALF_BYTE


def add_matrix_products(
    totals: NDArray[np.uint64], bins: Bins, subsets: NDArray[np.uint8], values: Symbols
) -> None:
    """Add each client's value for a bin to every row in its subset of that bin.

    `totals` is (rows, width). It is not reduced, and has room for 2³¹ clients. `values` is
    (clients, bins, width). `subsets` is (clients, bytes), and has a bit for each slot, beginning
    with the lowest bit of a byte.
    """
    by_byte = np.ascontiguousarray(subsets.T)
    by_bin = np.ascontiguousarray(values.transpose(1, 0, 2))

    def multiply(some_bins: range) -> NDArray[np.uint64]:
        # A row is in three bins, so all threads but the first need totals of their own.
        own = totals if some_bins.start == 0 else np.zeros_like(totals)
        starts = bins.starts[some_bins.start : some_bins.stop + 1]
        _multiply(own, bins.members, starts, by_byte, by_bin[some_bins.start : some_bins.stop])
        return own

    _, *others = threads.spread(multiply, bins.count, steps=len(subsets) * totals.size)
    for other in others:
        totals += other


@compiled
def _multiply(totals: Any, members: Any, starts: Any, subsets: Any, values: Any) -> None:
    """Here `subsets` is (bytes, clients), and `values` is (bins, clients, width).

    The bits of four neighbouring slots are a *pattern*. The values of all clients that have the
    same pattern are added up first, so a client costs one addition for four slots.
    """
    _, clients, width = values.shape
    low = np.empty((_PATTERNS, width), np.uint64)
    high = np.empty((_PATTERNS, width), np.uint64)
    for bin in range(len(values)):
        start = starts[bin]
        stop = starts[bin + 1]
        for first_slot in range(start // _BYTE * _BYTE, stop, _BYTE):
            low[:] = 0
            high[:] = 0
            bits = subsets[first_slot // _BYTE]
            for client in range(clients):
                # An unsigned index spares Numba its check for a negative one.
                low_pattern = np.uint64(bits[client] % _PATTERNS)
                high_pattern = np.uint64(bits[client] // _PATTERNS)
                for column in range(width):
                    value = values[bin, client, column]
                    low[low_pattern, column] += value
                    high[high_pattern, column] += value

            # The byte's other slots belong to neighbouring bins.
            for slot in range(max(start, first_slot), min(stop, first_slot + _BYTE)):
                by_pattern = low if slot % _BYTE < _HALF_BYTE else high
                row = members[slot]
                for pattern in range(_PATTERNS):
                    if pattern >> (slot % _HALF_BYTE) & 1:
                        for column in range(width):
                            totals[row, column] += by_pattern[pattern, column]
