"""Implicit feedback, split leave-one-out and divided among clients."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.interactions import Interactions

Ints: TypeAlias = NDArray[np.int64]

# This stands in place of an item's code, as for a user who has too few items to hold one out.
NO_ITEM = -1
_DIGEST_CHARACTERS = 16
# The sample of `max_users` does not follow a run's seed, so that all runs have the same users.
_USER_SAMPLE_SEED = 0


@dataclass(frozen=True, eq=False)
class Shard:
    """The data of some users, such as those of one client.

    Attributes:
        users: (users,) Their numbers in the whole dataset.
        items: The size of the catalogue.
        owners: (interactions,) The user of each training interaction, as a position in `users`.
        history: (interactions,) The item of each. They are sorted by user, and then by item.
        held_out: (users,) Each user's held-out item, or `NO_ITEM`.
    """

    users: Ints
    items: int
    owners: Ints
    history: Ints
    held_out: Ints

    def has(self, owners: Ints, items: Ints) -> NDArray[np.bool_]:
        """Whether user `owners[i]` trains on item `items[i]`, for each i."""
        # A user and an item make one number, and these numbers are sorted as the history is.
        known = self.owners * self.items + self.history
        wanted = owners * self.items + items
        # The search leaves out the last entry, so that it never points past the end.
        nearest = np.searchsorted(known[:-1], wanted)
        found: NDArray[np.bool_] = known[nearest] == wanted
        return found


@dataclass(frozen=True, eq=False)
class Dataset:
    """All users' training items and held-out items.

    Attributes:
        user_ids, item_ids: The original ids as text, by number.
        offsets: (users + 1,) User u's training items are `history[offsets[u]:offsets[u + 1]]`.
        history: (interactions,) The training items, sorted by user and then by item.
        held_out: (users,) Each user's held-out item, or `NO_ITEM`.
        read: The numbers of users, items and interactions before any filter.
        notes: Sentences that tell the user how the data was read and what was dropped.
    """

    user_ids: Sequence[str]
    item_ids: Sequence[str]
    offsets: Ints
    history: NDArray[np.int32]
    held_out: Ints
    read: dict[str, int]
    notes: tuple[str, ...]

    @property
    def items(self) -> int:
        return len(self.item_ids)

    @property
    def in_use(self) -> dict[str, int]:
        """The same numbers as `read`, but after the filters, and with repeats counted once."""
        return {"users": len(self.user_ids), "items": self.items, "interactions": self.used}

    @property
    def used(self) -> int:
        """The number of interactions that are trained on or held out."""
        held_out = int(np.count_nonzero(self.held_out != NO_ITEM))
        return len(self.history) + held_out

    def digest(self) -> str:
        """A short hash of all that training and scoring see of the data."""
        parts = (self.offsets, self.history, self.held_out, np.int64(self.items))
        content = b"".join(part.tobytes() for part in parts)
        return hashlib.sha256(content).hexdigest()[:_DIGEST_CHARACTERS]

    def shard(self, client: int, clients: int) -> Shard:
        """The data of one of `clients` clients. User u belongs to client u mod `clients`."""
        users = np.arange(client, len(self.user_ids), clients)
        starts = self.offsets[users]
        counts = self.offsets[users + 1] - starts
        owners = np.repeat(np.arange(len(users)), counts)
        # Each user's items lie together, both in the whole history and in the shard's.
        starts_in_shard = np.cumsum(counts) - counts
        shifts = starts - starts_in_shard
        positions = np.arange(len(owners)) + shifts[owners]
        history = self.history[positions].astype(np.int64)
        return Shard(users, self.items, owners, history, self.held_out[users])

    def whole(self) -> Shard:
        """All users as one shard."""
        return self.shard(client=0, clients=1)


def split(
    data: Interactions,
    *,
    min_rating: float | None = None,
    max_users: int | None = None,
    holdout: Literal["test", "validation"] = "test",
) -> Dataset:
    """Filter the rows, and hold out each user's last item. Rows of equal time keep their order.

    With `holdout="validation"`, the last item is dropped and the one before it is held out. The
    catalogue is never filtered, so an item has the same number whatever the filters are.
    """
    notes = list(data.notes)
    items = len(data.item_ids)

    rows = _clicked_rows(data, notes)
    rows = _highly_rated(data, rows, min_rating, notes)
    users, rows = _sample_users(data, rows, max_users, notes)
    if not len(rows):
        raise InputError("No interactions are left to train on. Lower data.min_rating.")
    if data.times is not None:
        rows = rows[np.argsort(data.times[rows], kind="stable")]

    # A pair is a user and an item as one number. Its moment is its place in the order of time.
    # Arrays are replaced or deleted as soon as they have served, since each can take gigabytes.
    pairs = np.searchsorted(users, data.users[rows]) * items + data.items[rows]
    del rows
    moments = np.argsort(pairs, kind="stable")
    pairs = pairs[moments]
    pairs, moments = _without_repeats(pairs, moments, notes)

    # User u's pairs run from user_bounds[u] up to user_bounds[u + 1].
    user_bounds = np.arange(len(users) + 1) * items
    if holdout == "validation":
        _, pairs, moments = _take_last_items(pairs, moments, user_bounds, items)
    held_out, pairs, moments = _take_last_items(pairs, moments, user_bounds, items)
    unscored = np.count_nonzero(held_out == NO_ITEM)
    if unscored:
        notes.append(
            f"{unscored:,} users have no item to hold out. They train, and are not scored."
        )

    return Dataset(
        user_ids=[data.user_ids[user] for user in users.tolist()],
        item_ids=data.item_ids,
        offsets=np.searchsorted(pairs, user_bounds),
        history=(pairs % items).astype(np.int32),
        held_out=held_out,
        read={"users": len(data.user_ids), "items": items, "interactions": len(data.users)},
        notes=tuple(notes),
    )


def _clicked_rows(data: Interactions, notes: list[str]) -> Ints:
    """The numbers of the rows whose label is 1, or of all rows if the data has no labels."""
    if data.labels is None:
        return np.arange(len(data.users))
    rows = np.flatnonzero(data.labels)
    if not len(rows):
        raise InputError("No row has the label 1. Set data.label_column=none to use all rows.")
    notes.append(
        f"Kept the {len(rows):,} rows with label 1, and dropped "
        f"{len(data.users) - len(rows):,} non-clicks. data.label_column=none keeps all."
    )
    return rows


def _highly_rated(
    data: Interactions, rows: Ints, min_rating: float | None, notes: list[str]
) -> Ints:
    """Those of `rows` that are rated at least `min_rating`, or all of them if it is None."""
    if min_rating is None:
        if data.labels is None and data.ratings is not None and _look_like_labels(data.ratings):
            notes.append(
                "The ratings look like click labels, and every row counts as positive. "
                "Set data.min_rating=1 to drop the non-clicks."
            )
        return rows
    if data.ratings is None:
        raise InputError("data.min_rating is set, but the data has no ratings. Leave it out.")
    kept: Ints = rows[data.ratings[rows] >= np.float32(min_rating)]
    notes.append(f"Dropped {len(rows) - len(kept):,} rows rated below {min_rating:g}.")
    return kept


def _look_like_labels(ratings: NDArray[np.float32]) -> bool:
    """Whether some ratings are 1, and all the others, of which there are some, are 0 or −1."""
    ones_and_lower = ratings.max() == 1 and ratings.min() < 1
    return bool(ones_and_lower and np.isin(ratings, (-1, 0, 1)).all())


def _sample_users(
    data: Interactions, rows: Ints, max_users: int | None, notes: list[str]
) -> tuple[Ints, Ints]:
    """The sorted codes of at most `max_users` users who occur in `rows`, and their rows."""
    users = np.flatnonzero(np.bincount(data.users[rows]))
    if max_users is None or len(users) <= max_users:
        return users, rows
    notes.append(f"Kept a fixed sample of {max_users:,} of {len(users):,} users.")
    rng = np.random.default_rng(_USER_SAMPLE_SEED)
    sample = np.sort(rng.choice(users, max_users, replace=False))
    return sample, rows[np.isin(data.users[rows], sample)]


def _without_repeats(pairs: Ints, moments: Ints, notes: list[str]) -> tuple[Ints, Ints]:
    """Keep the last occurrence of each pair. The pairs must be sorted, and equal ones by moment."""
    is_last = np.ones(len(pairs), bool)
    is_last[:-1] = pairs[:-1] != pairs[1:]
    repeats = len(pairs) - np.count_nonzero(is_last)
    if not repeats:
        return pairs, moments
    notes.append(f"Dropped {repeats:,} repeats of a user and item, keeping the last.")
    return pairs[is_last], moments[is_last]


def _take_last_items(
    pairs: Ints, moments: Ints, user_bounds: Ints, items: int
) -> tuple[Ints, Ints, Ints]:
    """Take the latest item from each user who has more than one.

    Returns the item that was taken from each user (or `NO_ITEM`), and the pairs and moments that
    remain.
    """
    offsets = np.searchsorted(pairs, user_bounds)
    counts = np.diff(offsets)
    can_spare_one = counts > 1
    latest_moments = np.maximum.reduceat(moments, offsets[:-1])
    # No moment is negative, so nothing is taken from a user who has only one item.
    latest_moments[~can_spare_one] = -1
    is_taken = moments == np.repeat(latest_moments, counts)
    taken = np.full(len(counts), NO_ITEM)
    taken[can_spare_one] = pairs[is_taken] % items
    return taken, pairs[~is_taken], moments[~is_taken]
