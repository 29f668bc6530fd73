"""Scores items for users: log Σ exp(cosine / τ) over a user's history, plus the item's bias."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import embedding_bag, normalize

from flwr_fsl.recsys.dataset import Ints, Shard
from flwr_fsl.recsys.ranking import ranking_for

# Items are compared with the histories in blocks this small, which stay in the CPU's cache.
_ITEMS_AT_ONCE = 64
# The catalogue is ranked in pieces of about this many scores, which bounds the memory.
_SCORES_AT_ONCE = 2**25


class Scorer:
    """Scores any part of the catalogue for a shard's users.

    Two items are compared once, however many of the users have one of them. That makes scoring
    all users together many times cheaper than scoring each alone.

    An item whose bias is −∞ was never trained. It scores −∞, and counts in no history. A user who
    has no other item gets the biases alone.

    `table`, (items, dim + 1), has the embeddings and biases.
    """

    def __init__(self, table: NDArray[np.float32], temperature: float, shard: Shard) -> None:
        self._embeddings = normalize(torch.tensor(table[:, :-1])).numpy()
        self._biases = table[:, -1]
        self._is_trained = ~np.isneginf(self._biases)

        is_known = self._is_trained[shard.history]
        known_items, places = np.unique(shard.history[is_known], return_inverse=True)
        offsets = shard.owners[is_known].searchsorted(np.arange(len(shard.users) + 1))
        # With this scale, a power of 2 gives exp(cosine / τ), and is quicker than a power of e.
        self._known = self._embeddings[known_items] / (temperature * math.log(2))
        self._places = torch.from_numpy(places)
        self._starts = torch.from_numpy(offsets[:-1])
        self._without_history = np.flatnonzero(np.diff(offsets) == 0)

    def scores(self, start: int, stop: int) -> NDArray[np.float32]:
        """All the users' scores of the items from `start` up to `stop`: (users, stop − start)."""
        columns = np.flatnonzero(self._is_trained[start:stop])
        of_trained = self._scores_of(start + columns)
        if len(columns) == stop - start:
            return of_trained
        scores = np.full((len(self._starts), stop - start), -np.inf, np.float32)
        scores[:, columns] = of_trained
        return scores

    def _scores_of(self, items: Ints) -> NDArray[np.float32]:
        """All the users' scores of these trained items: (users, items)."""
        scores = np.empty((len(self._starts), len(items)), np.float32)
        for first in range(0, len(items), _ITEMS_AT_ONCE):
            block = slice(first, first + _ITEMS_AT_ONCE)
            closeness = torch.from_numpy(self._known @ self._embeddings[items[block]].T).exp2_()
            sums = embedding_bag(self._places, closeness, self._starts, mode="sum")
            scores[:, block] = sums.numpy()
        scores[self._without_history] = 1
        np.log(scores, out=scores)
        scores += self._biases[items]
        return scores


def evaluate(
    table: NDArray[np.float32], temperature: float, shard: Shard, seed: int
) -> tuple[dict[str, float], int]:
    """The mean of each of the data's metrics, and the number of users that the means cover."""
    scorer = Scorer(table, temperature, shard)
    ranking = ranking_for(shard, seed)
    piece_items = max(_ITEMS_AT_ONCE, _SCORES_AT_ONCE // max(1, len(shard.users)))
    for start in range(0, shard.items, piece_items):
        stop = min(start + piece_items, shard.items)
        ranking.add(start, stop, score=scorer.scores(start, stop).__getitem__)
    return ranking.metrics()
