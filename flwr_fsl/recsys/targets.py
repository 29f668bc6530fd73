"""Gives a dataset its test set: the rows of a test file, or a part of the training file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.dataset import Dataset, Ints, Targets, note_unscored, positive_rows
from flwr_fsl.recsys.interactions import Interactions

# Validation takes one in so many of each user's items, rounded up.
_VALIDATION_ONE_IN = 10
# The choice does not follow a run's seed, so that all runs are scored on the same items.
_VALIDATION_SEED = 0
# This stands in place of the number of a user or an item that training lacks.
_UNKNOWN = -1


def with_validation(dataset: Dataset, last_of: Interactions | None = None) -> Dataset:
    """Move a tenth of each user's items out of training, to be that user's targets.

    The tenth is random, or else the last in `last_of`, the rows that the dataset was made from.
    A user with one item keeps it, and is not scored.
    """
    counts = np.diff(dataset.offsets)
    owners = np.repeat(np.arange(len(counts)), counts)
    taken = np.minimum(-(-counts // _VALIDATION_ONE_IN), counts - 1)
    if not taken.any():
        raise InputError(
            "No user has two training items, so there is none to hold out. Use data.holdout=test."
        )

    # `order` sorts the items within each user, and no further. Those to be taken come first.
    if last_of is None:
        rng = np.random.default_rng(_VALIDATION_SEED)
        order = np.argsort(owners + rng.random(len(owners)) / 2, kind="stable")
    else:
        order = np.lexsort((-_last_moments(dataset, last_of), owners))
    place_in_user = np.arange(len(owners)) - dataset.offsets[owners]
    is_taken = np.zeros(len(owners), bool)
    is_taken[order] = place_in_user < taken[owners]

    target_offsets = np.concatenate([[0], np.cumsum(taken)])
    targets = Targets(target_offsets, dataset.history[is_taken].astype(np.int64), taken)
    notes = [
        f"Held out {len(targets.items):,} of {len(owners):,} training interactions for "
        "validation: a tenth of each user's. The test file was not read."
    ]
    note_unscored(np.count_nonzero(taken == 0), notes)
    return replace(
        dataset,
        offsets=dataset.offsets - target_offsets,
        history=dataset.history[~is_taken],
        notes=(*dataset.notes, *notes),
        targets=targets,
        target_facts={"holdout": "validation", **_sizes(targets)},
    )


def with_test_rows(
    dataset: Dataset, test: Interactions, min_rating: float | None = None
) -> Dataset:
    """Make the rows of a test file the targets. Nothing that training sees is changed.

    A user whom training lacks is not scored. An item that training lacks, or that the user trains
    on, can never be recommended, so it counts as a miss.
    """
    notes = list(test.notes)
    test_users, test_items = _distinct_pairs(test, min_rating, notes)
    users = _numbers_among(dataset.user_ids, test.user_ids)[test_users]
    items = _numbers_among(dataset.item_ids, test.item_ids)[test_items]

    has_user = users != _UNKNOWN
    has_both = has_user & (items != _UNKNOWN)
    # A pair is a user and an item as one number.
    pairs = np.sort(users[has_both] * dataset.items + items[has_both])
    is_trained = np.isin(pairs, _training_pairs(dataset), assume_unique=True, kind="sort")
    pairs = pairs[~is_trained]
    lacking = {
        "unknown_user": int(np.count_nonzero(~has_user)),
        "unknown_item": int(np.count_nonzero(has_user & ~has_both)),
        "also_in_training": int(np.count_nonzero(is_trained)),
    }
    if not len(pairs):
        raise _nothing_to_find(dataset, test, lacking)

    user_bounds = np.arange(len(dataset.user_ids) + 1) * dataset.items
    targets = Targets(
        offsets=np.searchsorted(pairs, user_bounds),
        items=pairs % dataset.items,
        counts=np.bincount(users[has_user], minlength=len(dataset.user_ids)),
    )
    facts: dict[str, int | str] = {"holdout": "test", **_sizes(targets), **lacking}
    notes = [f"Test file: {note}" for note in notes]
    notes.append(how_rows_count(facts))
    return replace(dataset, notes=(*dataset.notes, *notes), targets=targets, target_facts=facts)


def how_rows_count(facts: dict[str, int | str]) -> str:
    """In words, the `target_facts` of a dataset that has a test file."""
    return (
        "The test set has {interactions:,} rows of {users:,} users. Rows with an item that "
        "training lacks ({unknown_item:,}) and rows that training has too ({also_in_training:,}) "
        "count as misses. Rows with a user that training lacks ({unknown_user:,}) are left out."
    ).format(**facts)


def _last_moments(dataset: Dataset, rows: Interactions) -> Ints:
    """For each of `dataset.history`, the place of its last row in time, or else in the file."""
    users = _numbers_among(dataset.user_ids, rows.user_ids)[rows.users]
    items = _numbers_among(dataset.item_ids, rows.item_ids)[rows.items]
    pairs = users * dataset.items + items
    if rows.times is not None:
        pairs = pairs[np.argsort(rows.times, kind="stable")]
    moments = np.argsort(pairs, kind="stable")
    ends = pairs[moments].searchsorted(_training_pairs(dataset), side="right")
    return moments[ends - 1]


def _sizes(targets: Targets) -> dict[str, int]:
    users = int(np.count_nonzero(targets.counts))
    return {"users": users, "interactions": int(targets.counts.sum())}


def _distinct_pairs(
    test: Interactions, min_rating: float | None, notes: list[str]
) -> tuple[Ints, Ints]:
    """The users and items of the rows that count, by the test file's own codes, without repeats."""
    if test.ratings is None and min_rating is not None:
        notes.append("It has no ratings, so data.min_rating drops none of its rows.")
        min_rating = None
    try:
        rows = positive_rows(test, min_rating, notes)
    except InputError as error:
        raise InputError(f"In the test file: {error}") from None
    if not len(rows):
        raise InputError("No row of the test file is left to score on. Lower data.min_rating.")

    items = len(test.item_ids)
    pairs = np.sort(test.users[rows].astype(np.int64) * items + test.items[rows])
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    if len(pairs) < len(rows):
        notes.append(f"Dropped {len(rows) - len(pairs):,} repeats of a user and item.")
    return np.divmod(pairs, items)


def _numbers_among(known: Sequence[str], ids: Sequence[str]) -> Ints:
    """The position in `known` of each of `ids`, or `_UNKNOWN`."""
    number_by_id = {text: number for number, text in enumerate(known)}
    return np.array([number_by_id.get(text, _UNKNOWN) for text in ids], np.int64)


def _training_pairs(dataset: Dataset) -> Ints:
    owners = np.repeat(np.arange(len(dataset.user_ids)), np.diff(dataset.offsets))
    return owners * dataset.items + dataset.history


def _nothing_to_find(dataset: Dataset, test: Interactions, lacking: dict[str, int]) -> InputError:
    if lacking["also_in_training"]:
        return InputError(
            "Every test row whose user and item are known is a training row too, so no model "
            "could score. Set data.test_path to a file of rows that data.path lacks."
        )
    return InputError(
        "No test row has both a user and an item of the training file, so no model could score. "
        f"The test file starts with user {test.user_ids[0]!r} and item {test.item_ids[0]!r}, and "
        f"training with {dataset.user_ids[0]!r} and {dataset.item_ids[0]!r}. Check that "
        "data.test_path has the same ids, in the same columns."
    )
