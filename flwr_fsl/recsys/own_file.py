"""One client's own interactions, with their items numbered by a public catalogue."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from flwr_fsl.recsys.dataset import NO_ITEM, Dataset, positive_rows, split
from flwr_fsl.recsys.interactions import Interactions


def without_users(item_ids: Sequence[str], notes: Sequence[str]) -> Dataset:
    """A data set that has only a catalogue."""
    return Dataset(
        user_ids=[],
        item_ids=item_ids,
        offsets=np.zeros(1, np.int64),
        history=np.zeros(0, np.int32),
        held_out=np.zeros(0, np.int64),
        read={"users": 0, "items": len(item_ids), "interactions": 0},
        notes=tuple(notes),
    )


def on_catalogue(
    data: Interactions,
    item_ids: Sequence[str],
    *,
    min_rating: float | None,
    holdout: Literal["test", "validation", "nothing"],
) -> Dataset:
    """Split the interactions with the catalogue's items, and note how many others there are.

    The users are sorted by id, so their numbers do not depend on the order of the file.
    """
    notes = list(data.notes)
    rows = positive_rows(data, min_rating, notes)

    row_of_id = {item: row for row, item in enumerate(item_ids)}
    row_of_code = np.array([row_of_id.get(item, NO_ITEM) for item in data.item_ids], np.int32)
    is_listed = row_of_code[data.items[rows]] != NO_ITEM
    passed_over = data.items[rows[~is_listed]]
    if len(passed_over):
        notes.append(
            f"Passed over {len(passed_over):,} of {len(rows):,} interactions, with "
            f"{len(np.unique(passed_over)):,} items that are not in the catalogue, such as "
            f"{data.item_ids[passed_over[0]]!r}."
        )
    rows = rows[is_listed]
    if not len(rows):
        return without_users(item_ids, notes)

    user_ids = sorted(data.user_ids)
    place_of_id = {user: place for place, user in enumerate(user_ids)}
    place_of_code = np.array([place_of_id[user] for user in data.user_ids], np.int32)
    listed = replace(
        data,
        users=place_of_code[data.users[rows]],
        items=row_of_code[data.items[rows]],
        times=None if data.times is None else data.times[rows],
        ratings=None,
        labels=None,
        user_ids=user_ids,
        item_ids=item_ids,
        notes=tuple(notes),
    )
    return split(listed, holdout=holdout)
