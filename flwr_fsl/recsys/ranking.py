"""Leave-one-out HR@10 and NDCG@10, worked out from one piece of the catalogue at a time."""

from collections.abc import Callable, Mapping
from functools import lru_cache, reduce

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.recsys.dataset import Dataset, Ints, Shard

METRICS = ("hr10", "ndcg10", "hr10_full", "ndcg10_full")
TOP, NEGATIVES = 10, 99
_SCORES_AT_ONCE = 2**18
_CANDIDATE_STREAM = 5


@lru_cache(maxsize=2048)
def _candidates(shard: Shard, seed: int) -> Ints:
    """Each user's held-out item, then 99 that the user never saw: (users, 100), −1 for none."""
    candidates = np.full((len(shard.users), 1 + NEGATIVES), -1)
    candidates[:, 0] = shard.held_out
    offsets = np.searchsorted(shard.owners, np.arange(len(shard.users) + 1))
    for position in np.flatnonzero(shard.held_out >= 0):
        history = shard.history[offsets[position] : offsets[position + 1]]
        seen = np.append(history, shard.held_out[position])
        rng = np.random.default_rng([seed, _CANDIDATE_STREAM, shard.users[position]])
        drawn = rng.choice(shard.items, min(shard.items, NEGATIVES + len(seen)), replace=False)
        unseen = drawn[~np.isin(drawn, seen, kind="sort")][:NEGATIVES]
        candidates[position, 1 : 1 + len(unseen)] = unseen
    return candidates


def in_all_tables(selected: Mapping[str, Ints]) -> Ints:
    """The items that privacy lets the model learn. All others rank last."""
    return reduce(np.intersect1d, selected.values())


class Ranking:
    """Only `scores` lasts between pieces: the candidates', then the ten best of all others."""

    def __init__(self, shard: Shard, seed: int, scores: NDArray[np.float32] | None = None) -> None:
        self._shard, self._candidates = shard, _candidates(shard, seed)
        shape = (len(shard.users), 1 + NEGATIVES + TOP)
        self.scores = np.full(shape, -np.inf, np.float32) if scores is None else scores

    def add(self, start: int, stop: int, score: Callable[[slice], NDArray[np.float32]]) -> None:
        """Take in the items from `start` up to `stop`. `score` gives (users, those items)."""
        shard, step = self._shard, max(1, _SCORES_AT_ONCE // (stop - start))
        for first in range(0, len(shard.users), step):
            users = slice(first, first + step)
            scores, kept, candidates = score(users), self.scores[users], self._candidates[users]
            row, column = np.nonzero((start <= candidates) & (candidates < stop))
            kept[row, column] = scores[row, candidates[row, column] - start]

            # The held-out item competes with all that the user has not trained on.
            scores[row[column == 0], candidates[row[column == 0], 0] - start] = -np.inf
            own = slice(*np.searchsorted(shard.owners, [first, first + step]))
            inside = (start <= shard.history[own]) & (shard.history[own] < stop)
            scores[shard.owners[own][inside] - first, shard.history[own][inside] - start] = -np.inf
            rivals = np.concatenate([kept[:, -TOP:], scores], axis=1)
            kept[:, -TOP:] = np.partition(rivals, -TOP, axis=1)[:, -TOP:]

    def metrics(self) -> tuple[dict[str, float], int]:
        """The means, and how many users they cover. A tie counts against the held-out item."""
        scores = self.scores[self._shard.held_out >= 0]
        values = []
        for rivals in scores[:, 1:-TOP], scores[:, -TOP:]:
            rank = (~(rivals < scores[:, :1])).sum(axis=1)
            values += [rank < TOP, (rank < TOP) / np.log2(rank + 2)]
        means = (float(value.sum()) / max(1, len(scores)) for value in values)
        return dict(zip(METRICS, means, strict=True)), len(scores)


def most_popular(dataset: Dataset, seed: int) -> dict[str, float] | None:
    """The floor: every user gets the items in order of their training counts."""
    counts = np.bincount(dataset.history, minlength=dataset.items).astype(np.float32)
    ranking = Ranking(dataset.shard(0, 1), seed)
    everyone = range(len(dataset.user_ids))
    ranking.add(0, dataset.items, lambda users: np.tile(counts, (len(everyone[users]), 1)))
    metrics, users = ranking.metrics()
    return metrics if users else None
