"""Who interacted with what, as a file states it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Interactions:
    """One entry per row of a file, in file order, with repeats, low ratings and non-clicks kept.

    Attributes:
        users, items: (rows,) Codes that count up from 0 in order of first appearance.
        ratings: (rows,) The ratings, or None if the file has none.
        times: (rows,) Numbers that order the rows (dates as seconds since 1970), or None.
        user_ids, item_ids: The original ids as text, by code.
        notes: Sentences that tell the user how the file was read and what was skipped.
        labels: (rows,) Whether each row is a click, or None if the file has no click labels.
        from_lists: Whether each line of the file was a user and then that user's items.
    """

    users: NDArray[np.int32]
    items: NDArray[np.int32]
    ratings: NDArray[np.float32] | None
    times: NDArray[np.float64] | None
    user_ids: Sequence[str]
    item_ids: Sequence[str]
    notes: tuple[str, ...]
    labels: NDArray[np.bool_] | None = None
    from_lists: bool = False

    def first(self, count: int) -> "Interactions":
        """What the file gave when it had only its first rows, of which there must be some."""
        users = self.users[:count]
        items = self.items[:count]
        return replace(
            self,
            users=users,
            items=items,
            ratings=None if self.ratings is None else self.ratings[:count],
            times=None if self.times is None else self.times[:count],
            labels=None if self.labels is None else self.labels[:count],
            user_ids=self.user_ids[: users.max() + 1],
            item_ids=self.item_ids[: items.max() + 1],
        )
