"""Gives the users and items of a data set the numbers that they had in an earlier one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flwr_fsl.recsys.dataset import NO_ITEM, Dataset, Ints, Targets


def after_known(known: Sequence[str], found: Sequence[str]) -> list[str]:
    """All known ids in their order, and then the others of `found` in theirs."""
    return list(dict.fromkeys([*known, *found]))


def renumbered(dataset: Dataset, users: Sequence[str], items: Sequence[str]) -> Dataset:
    """The same data, in which these users and items come first, in this order.

    Those of them that the data lacks keep their numbers, and have no interactions.
    """
    user_ids = after_known(users, dataset.user_ids)
    item_ids = after_known(items, dataset.item_ids)
    user_numbers = _numbers(dataset.user_ids, among=user_ids)
    item_numbers = _numbers(dataset.item_ids, among=item_ids)

    def regrouped(offsets: Ints, old_items: Ints) -> tuple[Ints, Ints]:
        """Each user's items under the new numbers, sorted by user and item, with their offsets."""
        owners = np.repeat(user_numbers, np.diff(offsets))
        # A pair is a user and an item as one number.
        pairs = np.sort(owners * len(item_ids) + item_numbers[old_items])
        user_bounds = np.arange(len(user_ids) + 1) * len(item_ids)
        return np.searchsorted(pairs, user_bounds), pairs % len(item_ids)

    offsets, history = regrouped(dataset.offsets, dataset.history.astype(np.int64))
    held_out = np.full(len(user_ids), NO_ITEM)
    has_one = dataset.held_out != NO_ITEM
    held_out[user_numbers[has_one]] = item_numbers[dataset.held_out[has_one]]

    targets = None
    if dataset.targets is not None:
        counts = np.zeros(len(user_ids), np.int64)
        counts[user_numbers] = dataset.targets.counts
        targets = Targets(*regrouped(dataset.targets.offsets, dataset.targets.items), counts)
    return replace(
        dataset,
        user_ids=user_ids,
        item_ids=item_ids,
        offsets=offsets,
        history=history.astype(np.int32),
        held_out=held_out,
        targets=targets,
    )


def _numbers(ids: Sequence[str], among: Sequence[str]) -> Ints:
    number_of = {id: number for number, id in enumerate(among)}
    return np.array([number_of[id] for id in ids], np.int64)
