"""Implicit feedback, split leave-one-out and dealt out to clients."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.interactions import Interactions

Ints: TypeAlias = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Shard:
    """Some users' data. `owners` and `history` are parallel, sorted by user and then item."""

    users: Ints
    items: int
    owners: Ints  # positions in `users`
    history: Ints
    held_out: Ints  # −1 for a user who has too few items to give one up

    def has(self, owners: Ints, items: Ints) -> NDArray[np.bool_]:
        """Whether each of these users trains on each of these items."""
        known, keys = self.owners * self.items + self.history, owners * self.items + items
        found: NDArray[np.bool_] = known[np.searchsorted(known[:-1], keys)] == keys
        return found


@dataclass(frozen=True, eq=False)
class Dataset:
    user_ids: Sequence[str]
    item_ids: Sequence[str]
    offsets: Ints  # user u's training items are history[offsets[u]:offsets[u + 1]]
    history: NDArray[np.int32]
    held_out: Ints
    read: dict[str, int]  # users, items and interactions before any filter
    notes: tuple[str, ...]

    @property
    def items(self) -> int:
        return len(self.item_ids)

    @property
    def in_use(self) -> dict[str, int]:
        """Like `read`, but after the filters, and with repeats counted once."""
        return {"users": len(self.user_ids), "items": self.items, "interactions": self.used}

    @property
    def used(self) -> int:
        """The interactions that are trained on or held out, so without what `split` dropped."""
        return len(self.history) + int((self.held_out >= 0).sum())

    def digest(self) -> str:
        parts = (self.offsets, self.history, self.held_out, np.int64(self.items))
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]

    def shard(self, client: int, clients: int) -> Shard:
        """Users go to clients in turn."""
        users = np.arange(client, len(self.user_ids), clients)
        counts = self.offsets[users + 1] - self.offsets[users]
        owners = np.repeat(np.arange(len(users)), counts)
        shift = self.offsets[users] - (np.cumsum(counts) - counts)
        history = self.history[np.arange(len(owners)) + shift[owners]].astype(np.int64)
        return Shard(users, self.items, owners, history, self.held_out[users])


def split(
    data: Interactions,
    *,
    min_rating: float | None = None,
    max_users: int | None = None,
    holdout: Literal["test", "validation"] = "test",
) -> Dataset:
    """Hold out each user's last item, with ties in file order. The catalogue is never filtered."""
    notes, items = list(data.notes), len(data.item_ids)
    order = np.arange(len(data.users))
    if data.labels is not None:
        order = order[data.labels]
        if not len(order):
            raise InputError("No row has the label 1. Set data.label_column=none to use all rows.")
        notes.append(
            f"Kept the {len(order):,} rows with label 1, and dropped "
            f"{len(data.users) - len(order):,} non-clicks. data.label_column=none keeps all."
        )
    if min_rating is not None:
        if data.ratings is None:
            raise InputError("data.min_rating is set, but the data has no ratings. Leave it out.")
        high = data.ratings[order] >= np.float32(min_rating)
        order = order[high]
        notes.append(f"Dropped {len(high) - len(order):,} rows rated below {min_rating:g}.")
    elif data.labels is None and data.ratings is not None and _is_binary(data.ratings):
        notes.append(
            "The ratings look like click labels, and every row counts as positive. "
            "Set data.min_rating=1 to drop the non-clicks."
        )
    present = np.flatnonzero(np.bincount(data.users[order]))
    if max_users is not None and max_users < len(present):
        notes.append(f"Kept a fixed sample of {max_users:,} of {len(present):,} users.")
        present = np.sort(np.random.default_rng(0).choice(present, max_users, replace=False))
        order = order[np.isin(data.users[order], present)]
    if not len(order):
        raise InputError("No interactions are left to train on. Lower data.min_rating.")
    if data.times is not None:
        order = order[np.argsort(data.times[order], kind="stable")]

    # One entry for each (user, item), sorted, with the place in time of its last occurrence.
    keys = np.searchsorted(present, data.users[order]) * items + data.items[order]
    del order
    moments = np.argsort(keys, kind="stable")
    keys = keys[moments]
    last = np.append(keys[1:] != keys[:-1], True)
    if repeats := len(keys) - int(last.sum()):
        notes.append(f"Dropped {repeats:,} repeats of a user and item, keeping the last.")
        keys, moments = keys[last], moments[last]

    bounds = np.arange(len(present) + 1) * items
    for _ in range(2 if holdout == "validation" else 1):
        offsets = np.searchsorted(keys, bounds)
        counts = np.diff(offsets)
        latest = np.where(counts > 1, np.maximum.reduceat(moments, offsets[:-1]), -1)
        taken = moments == np.repeat(latest, counts)
        held_out = np.full(len(present), -1)
        held_out[counts > 1] = keys[taken] % items
        keys, moments = keys[~taken], moments[~taken]
    if short := int((held_out < 0).sum()):
        notes.append(f"{short:,} users have no item to hold out. They train, and are not scored.")
    return Dataset(
        user_ids=[data.user_ids[user] for user in present.tolist()],
        item_ids=data.item_ids,
        offsets=np.searchsorted(keys, bounds),
        history=(keys % items).astype(np.int32),
        held_out=held_out,
        read={"users": len(data.user_ids), "items": items, "interactions": len(data.users)},
        notes=tuple(notes),
    )


def _is_binary(ratings: NDArray[np.float32]) -> bool:
    return bool(ratings.min() < ratings.max() == 1 and np.isin(ratings, (-1, 0, 1)).all())
