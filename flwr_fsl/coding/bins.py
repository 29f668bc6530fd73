"""Rows in bins, so that a client can ask for one row of every bin and get all that it needs.

Three public hashes put each row into three bins. A *slot* is one row's place in one bin, and slots
are numbered bin after bin.
"""

import math
from collections import deque
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.hashing import HASHES, three_places

_BINS_PER_ROW = 1.5
_FEWEST_BINS = 96

_Match: TypeAlias = tuple[NDArray[np.intp], NDArray[np.intp]]


def bin_count(max_rows: int) -> int:
    """How many bins a client of at most `max_rows` rows needs. It is a multiple of three.

    With so many, the chance that the client's rows cannot each have a bin is below 1e-7.
    """
    bins_per_hash = math.ceil(_BINS_PER_ROW * max_rows / HASHES)
    return max(_FEWEST_BINS, HASHES * bins_per_hash)


class Bins:
    """The given rows in `count` bins. A row's *position* is its index among those rows.

    Attributes
    ----------
    rows:
        How many rows there are.
    members:
        The position of the row in each slot: (3 × rows,).
    slots:
        The slot of each position under each hash: (3, rows).
    starts:
        The first slot of each bin, and last the number of slots: (count + 1,).
    largest:
        How many slots the fullest bin has.
    """

    def __init__(self, rows: NDArray[np.uint32], count: int, salt: str) -> None:
        self.rows = len(rows)
        self.count = count
        self._bins = three_places(rows, salt, count)  # (3, rows)

        # Sorting the (hash, position) pairs by their bins numbers the slots. A narrow type lets
        # NumPy sort by radix.
        bin_of_pair = self._bins.ravel()
        pair_in_slot = np.argsort(bin_of_pair.astype(np.min_scalar_type(count)), kind="stable")
        self.members = pair_in_slot % max(1, len(rows))
        self.slots = np.empty(self._bins.shape, np.intp)
        self.slots.ravel()[pair_in_slot] = np.arange(len(pair_in_slot))

        sizes = np.bincount(bin_of_pair, minlength=count)
        self.starts = np.concatenate([[0], np.cumsum(sizes)])
        self.largest = int(sizes.max())

    @property
    def depth(self) -> int:
        """How many bits it takes to name a place within a bin."""
        return max(0, self.largest - 1).bit_length()

    def match(self, positions: NDArray[np.intp]) -> _Match | None:
        """Give each of these positions a bin of its own, or return None if that cannot be done.

        It returns each position's bin, and its slot in that bin. Both are (positions,).
        """
        choices = self._bins[:, positions].T.tolist()  # the three bins of each position
        occupants: dict[int, int] = {}  # by bin, an index into `positions`
        for index, own_bins in enumerate(choices):
            # Most rows find a free bin at once.
            for bin in own_bins:
                if bin not in occupants:
                    occupants[bin] = index
                    break
            else:
                if not _make_room(index, choices, occupants):
                    return None

        bins = np.empty(len(positions), np.intp)
        bins[list(occupants.values())] = list(occupants)
        hashes = bins // (self.count // HASHES)
        return bins, self.slots[hashes, positions]


def _make_room(index: int, choices: list[list[int]], occupants: dict[int, int]) -> bool:
    """Give row `index` a bin by moving other rows aside, and say whether that was possible.

    This is a breadth-first search for a free bin. From a taken bin, it goes on to the other
    choices of the row in it.
    """
    came_from: dict[int, int | None] = dict.fromkeys(choices[index])
    queue = deque(came_from)
    while queue:
        bin = queue.popleft()
        if bin not in occupants:
            _shift_along_path(index, bin, came_from, occupants)
            return True
        for other in choices[occupants[bin]]:
            if other not in came_from:
                came_from[other] = bin
                queue.append(other)
    return False


def _shift_along_path(
    index: int, free: int, came_from: dict[int, int | None], occupants: dict[int, int]
) -> None:
    """Move each row on the path to the free bin one bin along, and put `index` at its start."""
    before = came_from[free]
    while before is not None:
        occupants[free] = occupants[before]
        free = before
        before = came_from[free]
    occupants[free] = index
