"""The XOR of a subset of each bin, for private retrieval. Importing this module loads Numba."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.bins import Bins
from flwr_fsl.coding.kernel import compiled


def xor_subsets(
    rows: NDArray[np.uint32], bins: Bins, subsets: NDArray[np.uint8]
) -> NDArray[np.uint32]:
    """Turn (rows, words), and a bit for each slot (clients, bytes), into (clients, bins, words)."""
    result = np.zeros((len(subsets), bins.count, rows.shape[1]), np.uint32)
    _xor(np.ascontiguousarray(rows), bins.members, bins.starts, subsets, result)
    return result


@compiled
def _xor(rows: Any, members: Any, starts: Any, subsets: Any, result: Any) -> None:
    """Bin by bin. With many clients, all XORs of four rows are worked out once and looked up."""
    words = rows.shape[1]
    table = np.zeros((16, words), np.uint32)
    for bin in range(len(starts) - 1):
        totals = np.zeros((len(subsets), words), np.uint32)
        for first in range(starts[bin] // 4 * 4, starts[bin + 1], 4):
            for bit in range(4):
                inside = starts[bin] <= first + bit < starts[bin + 1]
                row, mask = (
                    rows[members[first + bit] if inside else 0],
                    np.uint32(0xFFFFFFFF * inside),
                )
                for lower in range(1 << bit):
                    for word in range(words):
                        table[lower + (1 << bit), word] = table[lower, word] ^ row[word] & mask
            for client in range(len(subsets)):
                chosen, total = (
                    table[subsets[client, first >> 3] >> (first & 4) & 15],
                    totals[client],
                )
                for word in range(words):
                    total[word] ^= chosen[word]
        result[:, bin] = totals
