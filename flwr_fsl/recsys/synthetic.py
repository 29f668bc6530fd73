"""A long-tailed catalogue of any size, for measuring costs."""

from collections.abc import Sequence
from typing import overload

import numpy as np

from flwr_fsl.recsys.interactions import Interactions

_POSITIVES_PER_USER = 10
_ZIPF_EXPONENT = 0.8


class _Numbers(Sequence[str]):
    """ "0", "1", ... without a million strings in memory."""

    def __init__(self, count: int) -> None:
        self._range = range(count)

    def __len__(self) -> int:
        return len(self._range)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        found = self._range[index]
        return str(found) if isinstance(found, int) else [str(number) for number in found]


def generate(items: int, rows_per_client: int, clients: int, seed: int) -> Interactions:
    """Each client's users have rows_per_client / 2 different items to train on between them.

    One negative for each makes up the other half, less the few that are drawn twice.
    """
    rng = np.random.default_rng([seed, items])
    positives = rows_per_client // 2
    per_client = -(-positives // _POSITIVES_PER_USER)
    wanted = positives + per_client  # with each user's held-out item
    popularity = np.cumsum(np.arange(1, items + 1) ** -_ZIPF_EXPONENT)
    places = rng.permutation(items)
    chosen = []
    for _ in range(clients):
        ranks = np.zeros(0, np.int64)
        while len(ranks) < wanted:
            more = np.searchsorted(popularity, rng.random(2 * wanted) * popularity[-1])
            ranks = np.concatenate([ranks, more])
            ranks = ranks[np.sort(np.unique(ranks, return_index=True)[1])]
        chosen.append(places[ranks[:wanted]])
    users = np.arange(wanted) % per_client * clients + np.arange(clients)[:, None]
    return Interactions(
        users=users.ravel().astype(np.int32),
        items=np.concatenate(chosen).astype(np.int32),
        ratings=None,
        times=None,
        user_ids=_Numbers(per_client * clients),
        item_ids=_Numbers(items),
        notes=(f"Made {per_client * clients:,} users and {items:,} items of synthetic data.",),
    )
