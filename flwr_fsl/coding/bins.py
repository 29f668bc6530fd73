"""Rows in bins, so that a client can ask for one row of every bin and get all that it needs.

Three public hashes put each row into three bins. A *slot* is one row's place in one bin, and slots
are numbered bin after bin.
"""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.hashing import HASHES, three_places

_BINS_PER_ROW, _FEWEST_BINS = 1.5, 96


def bin_count(max_rows: int) -> int:
    """With so many, the chance that a client's rows cannot each have a bin is below 1e-7."""
    return max(_FEWEST_BINS, HASHES * math.ceil(_BINS_PER_ROW * max_rows / HASHES))


class Bins:
    """A *position* is a row's index in `rows`."""

    def __init__(self, rows: NDArray[np.uint32], count: int, salt: str) -> None:
        self.rows, self.count = len(rows), count
        self._bins = three_places(rows, salt, count)
        flat = self._bins.ravel()
        order = np.argsort(flat.astype(np.min_scalar_type(count)), kind="stable")
        self.members = order % max(1, len(rows))  # the position in each slot
        self.slots = np.empty(self._bins.shape, np.intp)  # each position's three
        self.slots.ravel()[order] = np.arange(len(order))
        self.starts = np.concatenate([[0], np.cumsum(np.bincount(flat, minlength=count))])
        self.largest = int(np.diff(self.starts).max())

    @property
    def depth(self) -> int:
        """The bits in a place within a bin."""
        return max(0, self.largest - 1).bit_length()

    def match(
        self, positions: NDArray[np.intp]
    ) -> tuple[NDArray[np.intp], NDArray[np.intp]] | None:
        """A different bin for each of these positions, and its slot there. None if that fails."""
        choices, holders = self._bins[:, positions], dict[int, int]()
        waiting = np.arange(len(positions))
        # Most rows find a free bin at once. The three hashes have no bin in common.
        for third in choices:
            taken, first = np.unique(third[waiting], return_index=True)
            holders.update(zip(taken.tolist(), waiting[first].tolist(), strict=True))
            waiting = np.delete(waiting, first)
        listed = choices.T.tolist() if waiting.size else []
        if not all(_place(index, listed, holders) for index in waiting.tolist()):
            return None
        bins = np.empty(len(positions), np.intp)
        bins[list(holders.values())] = list(holders)
        return bins, self.slots[bins // (self.count // HASHES), positions]


def _place(index: int, choices: list[list[int]], holders: dict[int, int]) -> bool:
    """Find the nearest free bin, and move each row on the way to it one bin along."""
    came_from: dict[int, int | None] = dict.fromkeys(choices[index])
    queue = deque(came_from)
    while queue:
        if (free := queue.popleft()) not in holders:
            while (before := came_from[free]) is not None:
                holders[free], free = holders[before], before
            holders[free] = index
            return True
        for other in choices[holders[free]]:
            if other not in came_from:
                came_from[other] = free
                queue.append(other)
    return False
