"""The XOR of a subset of each bin, for private retrieval. Importing this module loads Numba."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding import threads
from flwr_fsl.coding.bins import Bins
from flwr_fsl.coding.hashing import HASHES
from flwr_fsl.coding.kernel import compiled

# Slots are taken in fours, whose bits are one half of a byte.
_SLOTS_AT_ONCE = 4
_SUBSETS = 2**_SLOTS_AT_ONCE
_ALL_BITS = np.uint32(0xFFFFFFFF)
_NO_BITS = np.uint32(0)


def xor_subsets(
    rows: NDArray[np.uint32], bins: Bins, subsets: NDArray[np.uint8]
) -> NDArray[np.uint32]:
    """For each client and bin, the XOR of the rows that it has chosen: (clients, bins, words).

    `rows` is (rows, words). `subsets` is (clients, bytes), and has a bit for each slot, beginning
    with the lowest bit of a byte.
    """
    result = np.zeros((len(subsets), bins.count, rows.shape[1]), np.uint32)
    rows = np.ascontiguousarray(rows)

    def fill(some_bins: range) -> None:
        _xor(rows, bins.members, bins.starts, subsets, some_bins.start, some_bins.stop, result)

    threads.spread(fill, bins.count, steps=len(subsets) * rows.size)
    return result


def load() -> None:
    """Have Numba load the kernel now, by a call with nothing to do."""
    no_bins = Bins(np.zeros(0, np.uint32), count=HASHES, salt="")
    xor_subsets(np.zeros((0, 1), np.uint32), no_bins, np.zeros((0, 1), np.uint8))


@compiled
def _xor(
    rows: Any, members: Any, starts: Any, subsets: Any, first_bin: int, end: int, result: Any
) -> None:
    """Fill `result` bin by bin, from `first_bin` up to `end`.

    For every four slots, the XORs of all 16 subsets are worked out once. Each client then needs
    only one look-up, where it would otherwise need up to four XORs.
    """
    words = rows.shape[1]
    table = np.zeros((_SUBSETS, words), np.uint32)
    for bin in range(first_bin, end):
        totals = np.zeros((len(subsets), words), np.uint32)
        aligned_start = starts[bin] // _SLOTS_AT_ONCE * _SLOTS_AT_ONCE
        for first_slot in range(aligned_start, starts[bin + 1], _SLOTS_AT_ONCE):
            # The subsets with a slot's bit are those without it, and that slot's row.
            for bit in range(_SLOTS_AT_ONCE):
                slot = first_slot + bit
                # A slot of a neighbouring bin must add nothing, so any row is masked out for it.
                is_in_bin = starts[bin] <= slot < starts[bin + 1]
                row = rows[members[slot] if is_in_bin else 0]
                mask = _ALL_BITS if is_in_bin else _NO_BITS
                for without_slot in range(1 << bit):
                    with_slot = without_slot + (1 << bit)
                    for word in range(words):
                        table[with_slot, word] = table[without_slot, word] ^ (row[word] & mask)

            byte = first_slot // 8
            shift = first_slot % 8
            for client in range(len(subsets)):
                subset = (subsets[client, byte] >> shift) & (_SUBSETS - 1)
                chosen = table[subset]
                total = totals[client]
                for word in range(words):
                    total[word] ^= chosen[word]
        result[:, bin] = totals
