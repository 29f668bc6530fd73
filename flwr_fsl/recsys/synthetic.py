"""A long-tailed catalogue of any size, for measuring costs."""

import math
from collections.abc import Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.recsys.interactions import Interactions

_POSITIVES_PER_USER = 10
_ZIPF_EXPONENT = 0.8


class _Numbers(Sequence[str]):
    """The ids "0", "1" and so on, made on demand so that millions of them take no memory."""

    def __init__(self, count: int) -> None:
        self._range = range(count)

    def __len__(self) -> int:
        return len(self._range)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [str(number) for number in self._range[index]]
        return str(self._range[index])


def generate(items: int, rows_per_client: int, clients: int, seed: int) -> Interactions:
    """Make data with which each client touches about `rows_per_client` rows in a round.

    Half of those are the distinct items that the client's users train on. One negative for each
    makes up the other half, less the few that are drawn twice.
    """
    rng = np.random.default_rng([seed, items])
    positives = rows_per_client // 2
    users_per_client = math.ceil(positives / _POSITIVES_PER_USER)
    all_users = users_per_client * clients
    # Each user needs one more item, which will be held out.
    items_per_client = positives + users_per_client

    cumulative_popularity = np.cumsum(np.arange(1, items + 1) ** -_ZIPF_EXPONENT)
    item_by_rank = rng.permutation(items)
    chosen_items = []
    for _ in range(clients):
        ranks = _distinct_ranks(cumulative_popularity, items_per_client, rng)
        chosen_items.append(item_by_rank[ranks])

    # A client's items go to its users in turn. User u belongs to client u mod `clients`, as in
    # `Dataset.shard`. `users` is (clients, items_per_client).
    user_in_client = np.arange(items_per_client) % users_per_client
    users = user_in_client * clients + np.arange(clients)[:, np.newaxis]
    return Interactions(
        users=users.ravel().astype(np.int32),
        items=np.concatenate(chosen_items).astype(np.int32),
        ratings=None,
        times=None,
        user_ids=_Numbers(all_users),
        item_ids=_Numbers(items),
        notes=(f"Made {all_users:,} users and {items:,} items of synthetic data.",),
    )


def _distinct_ranks(
    cumulative_popularity: NDArray[np.floating], count: int, rng: np.random.Generator
) -> Ints:
    """Draw `count` different ranks, each with a chance in proportion to its popularity."""
    ranks = np.zeros(0, np.int64)
    while len(ranks) < count:
        # Popular ranks repeat, so twice as many are drawn as are needed.
        points = rng.random(2 * count) * cumulative_popularity[-1]
        drawn = np.searchsorted(cumulative_popularity, points)
        ranks = np.concatenate([ranks, drawn])
        _, first_places = np.unique(ranks, return_index=True)
        ranks = ranks[np.sort(first_places)]
    return ranks[:count]
