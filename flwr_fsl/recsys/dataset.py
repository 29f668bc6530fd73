"""Implicit feedback, filtered, split leave-one-out and divided among clients."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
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
class Targets:
    """A test set: for each of some users, the items that a model should recommend.

    Attributes:
        offsets: (users + 1,) User u's targets are `items[offsets[u]:offsets[u + 1]]`.
        items: (targets,) Those that can be recommended, sorted by user and then by item.
        counts: (users,) How many targets each user has. This includes those that no model can
            recommend, because training lacks the item or the user trains on it.
    """

    offsets: Ints
    items: Ints
    counts: Ints

    def of_users(self, users: Ints) -> "Targets":
        owners, positions = _entries_of(users, self.offsets)
        offsets = np.searchsorted(owners, np.arange(len(users) + 1))
        return Targets(offsets, self.items[positions], self.counts[users])


@dataclass(frozen=True, eq=False)
class Shard:
    """The data of some users, such as those of one client.

    Attributes:
        users: (users,) Their numbers in the whole dataset.
        items: The size of the catalogue.
        owners: (interactions,) The user of each training interaction, as a position in `users`.
        history: (interactions,) The item of each. They are sorted by user, and then by item.
        held_out: (users,) Each user's held-out item, or `NO_ITEM`.
        targets: These users' part of the test set, if the data has one.
    """

    users: Ints
    items: int
    owners: Ints
    history: Ints
    held_out: Ints
    targets: Targets | None = None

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
        targets: The test set, if the data has one. Then no user has a `held_out` item.
        target_facts: Where the test set came from, and its counts, for a run's summary.
    """

    user_ids: Sequence[str]
    item_ids: Sequence[str]
    offsets: Ints
    history: NDArray[np.int32]
    held_out: Ints
    read: dict[str, int]
    notes: tuple[str, ...]
    targets: Targets | None = None
    target_facts: dict[str, int | str] = field(default_factory=dict)

    @property
    def items(self) -> int:
        return len(self.item_ids)

    @property
    def in_use(self) -> dict[str, int]:
        """The same numbers as `read`, but after the filters, and with repeats counted once."""
        return {"users": len(self.user_ids), "items": self.items, "interactions": self.used}

    @property
    def used(self) -> int:
        """The number of interactions that are trained on or held out. A test set is apart."""
        held_out = int(np.count_nonzero(self.held_out != NO_ITEM))
        return len(self.history) + held_out

    def digest(self) -> str:
        """A short hash of all that training and scoring see of the data."""
        parts: list[NDArray[np.integer] | np.int64]
        parts = [self.offsets, self.history, self.held_out, np.int64(self.items)]
        if self.targets is not None:
            parts += [self.targets.offsets, self.targets.items, self.targets.counts]
        content = b"".join(part.tobytes() for part in parts)
        if not self.user_ids:
            # Clients look their own items up in a catalogue, so there the ids themselves count.
            content += json.dumps(list(self.item_ids)).encode()
        return hashlib.sha256(content).hexdigest()[:_DIGEST_CHARACTERS]

    def shard(self, client: int, clients: int) -> Shard:
        """The data of one of `clients` clients. User u belongs to client u mod `clients`."""
        return self.of_users(np.arange(client, len(self.user_ids), clients))

    def of_users(self, users: Ints) -> Shard:
        """The data of the users who have these numbers."""
        owners, positions = _entries_of(users, self.offsets)
        history = self.history[positions].astype(np.int64)
        targets = None if self.targets is None else self.targets.of_users(users)
        return Shard(users, self.items, owners, history, self.held_out[users], targets)

    def whole(self) -> Shard:
        """All users as one shard."""
        return self.shard(client=0, clients=1)


def _entries_of(users: Ints, offsets: Ints) -> tuple[Ints, Ints]:
    """Find these users' entries in an array in which user u's start at `offsets[u]`.

    Returns each entry's user, as a position in `users`, and its position in that array.
    """
    starts = offsets[users]
    counts = offsets[users + 1] - starts
    owners = np.repeat(np.arange(len(users)), counts)
    # Each user's entries lie together, both in the whole array and among those that are found.
    starts_among_found = np.cumsum(counts) - counts
    shifts = starts - starts_among_found
    return owners, np.arange(len(owners)) + shifts[owners]


def split(
    data: Interactions,
    *,
    min_rating: float | None = None,
    max_users: int | None = None,
    holdout: Literal["test", "validation", "nothing"] = "test",
) -> Dataset:
    """Filter the rows, and hold out each user's last item. Rows of equal time keep their order.

    With `holdout="validation"`, the last item is dropped and the one before it is held out. With
    `holdout="nothing"`, all items train. The catalogue is never filtered, so an item has the same
    number whatever the filters are.
    """
    notes = list(data.notes)
    items = len(data.item_ids)

    rows = positive_rows(data, min_rating, notes)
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
    if holdout == "nothing":
        held_out = np.full(len(users), NO_ITEM)
    else:
        held_out, pairs, moments = _take_last_items(pairs, moments, user_bounds, items)
        note_unscored(np.count_nonzero(held_out == NO_ITEM), notes)

    return Dataset(
        user_ids=[data.user_ids[user] for user in users.tolist()],
        item_ids=data.item_ids,
        offsets=np.searchsorted(pairs, user_bounds),
        history=(pairs % items).astype(np.int32),
        held_out=held_out,
        read={"users": len(data.user_ids), "items": items, "interactions": len(data.users)},
        notes=tuple(notes),
    )


def positive_rows(data: Interactions, min_rating: float | None, notes: list[str]) -> Ints:
    """The numbers of the rows that count as a sign that the user likes the item."""
    return _highly_rated(data, _clicked_rows(data, notes), min_rating, notes)


def note_unscored(users: int | np.integer, notes: list[str]) -> None:
    if users:
        notes.append(f"{users:,} users have no item to hold out. They train, and are not scored.")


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
        if data.ratings is None:
            return rows
        if data.labels is None and _look_like_labels(data.ratings):
            notes.append(
                "The ratings look like click labels, and every row counts as positive. "
                "Set data.min_rating=1 to drop the non-clicks."
            )
        else:
            _note_dislikes(data.ratings[rows], notes)
        return rows
    if data.ratings is None:
        raise InputError("data.min_rating is set, but the data has no ratings. Leave it out.")
    kept: Ints = rows[data.ratings[rows] >= np.float32(min_rating)]
    notes.append(f"Dropped {len(rows) - len(kept):,} rows rated below {min_rating:g}.")
    return kept


def _note_dislikes(ratings: NDArray[np.float32], notes: list[str]) -> None:
    negative = np.count_nonzero(ratings < 0)
    if not negative:
        return
    if negative < len(ratings):
        remedy = "If they are dislikes, set data.min_rating=0 to drop them."
    else:
        remedy = "To drop the worst, set data.min_rating to the lowest rating that is a like."
    notes.append(f"{negative:,} rows have a rating below zero, and count as likes. {remedy}")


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
