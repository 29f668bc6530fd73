"""Which rows a store has, and under which numbers it keeps them.

A growth changes the numbers that rows have in the protocol, but moves nothing in a store. There
the rows of the first sharing keep their first numbers, and each later row gets the next free one.
That number is the row's *slot*.
"""

import msgspec
import numpy as np
from msgspec.structs import replace

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.growth import locate
from flwr_fsl.protocol.messages import Growth, Setup, Stage

_MOST_SLOTS = 2**31


class Extent(msgspec.Struct, frozen=True, omit_defaults=True):
    """A part of a store's state, so its fields must not change.

    Attributes
    ----------
    slots:
        How many rows of each segment had slots, after each time that more were given out. A slot
        is never taken back, even if the growth that needed it is given up.
    held:
        The stage whose rows the store has. With None, that is the first, of unrecorded size.
    staged, loaded:
        The stage that a growth under way leads to, and how many of its new rows have come.
    """

    slots: tuple[tuple[int, ...], ...] = ()
    held: Stage | None = None
    staged: Stage | None = None
    loaded: int = 0

    @property
    def growth(self) -> Growth | None:
        """The last growth that the store has taken."""
        return self.held.growth if self.held else None

    def holds(self, setup: Setup) -> bool:
        """Whether the store is at this set-up's stage. Its owner vouches for the first sizes."""
        if setup.growth is None:
            return self.growth is None
        return self.held == setup.stage

    def committed(self, setup: Setup) -> "Extent":
        """The extent after a request with this set-up, which commits a growth that is all there."""
        if self.staged != setup.stage or self.held is None:
            return self
        if self.loaded != setup.rows - sum(self.held.rows):
            return self
        return Extent(self.slots, held=self.staged)

    def with_slots_for(self, setup: Setup) -> "Extent":
        """The extent with a slot for every row of this set-up."""
        given = self.slots[-1] if self.slots else setup.first_rows
        needed = tuple(map(max, given, setup.stage.rows))
        if needed == given:
            return self
        if sum(needed) > _MOST_SLOTS:
            raise ValueError(f"a store has room for at most {_MOST_SLOTS} rows")
        return replace(self, slots=(*self.slots, needed))

    def slots_of(self, setup: Setup, rows: Rows) -> Rows:
        """Where the store keeps these rows, which must be of one segment and have slots."""
        if setup.growth is None or len(rows) == 0:
            return rows
        segments, ids = locate(rows, setup.stage.rows)
        segment = segments[0]

        # Slots are given out in runs: at each step one for each segment, in order. These arrays
        # are (steps, segments).
        ends = np.array([setup.first_rows, *self.slots])
        lengths = np.diff(ends, axis=0, prepend=0)
        last_slots = np.cumsum(lengths).reshape(lengths.shape)

        steps = np.searchsorted(ends[:, segment], ids, side="right")
        slots: Rows = (last_slots[steps, segment] - ends[steps, segment] + ids).astype(np.uint32)
        return slots
