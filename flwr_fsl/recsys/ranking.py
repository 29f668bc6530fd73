"""Leave-one-out HR@10 and NDCG@10, worked out from one piece of the catalogue at a time.

Data with a test set has the metrics of `recall.py` instead, and `ranking_for` chooses.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.recsys.dataset import NO_ITEM, Dataset, Ints, Shard
from flwr_fsl.recsys.recall import TARGET_METRICS, TargetRanking

# The first two rank the held-out item among sampled negatives, and the others among all items.
METRICS = ("hr10", "ndcg10", "hr10_full", "ndcg10_full")
ALL_METRICS = (*METRICS, *TARGET_METRICS)
TOP = 10
NEGATIVES = 99

# These are the columns of `Ranking.scores`. The candidates have the first two kinds as well.
_HELD_OUT = 0
_SAMPLED = slice(1, 1 + NEGATIVES)
_BEST_RIVALS = slice(-TOP, None)

# Users are scored in batches of about this many scores, which bounds the memory.
_SCORES_AT_ONCE = 2**18
# Each use of a run's seed in this package has its own stream number, so that they are independent.
_CANDIDATE_STREAM = 5


# A shard's candidates, by seed, last only as long as the shard, which a changing file replaces.
_drawn = WeakKeyDictionary[Shard, dict[int, Ints]]()


def _candidates(shard: Shard, seed: int) -> Ints:
    by_seed = _drawn.setdefault(shard, {})
    if seed not in by_seed:
        by_seed[seed] = _draw_candidates(shard, seed)
    return by_seed[seed]


def _draw_candidates(shard: Shard, seed: int) -> Ints:
    """Each user's held-out item, and then 99 items that the user never saw: (users, 100).

    Places that cannot be filled hold `NO_ITEM`. A user's candidates are the same in any shard.
    """
    candidates = np.full((len(shard.users), 1 + NEGATIVES), NO_ITEM)
    candidates[:, _HELD_OUT] = shard.held_out
    offsets = np.searchsorted(shard.owners, np.arange(len(shard.users) + 1))
    for position in np.flatnonzero(shard.held_out != NO_ITEM):
        history = shard.history[offsets[position] : offsets[position + 1]]
        seen = np.append(history, shard.held_out[position])
        rng = np.random.default_rng([seed, _CANDIDATE_STREAM, shard.users[position]])
        # This many leave enough negatives even if all the seen items are among them.
        count = min(shard.items, NEGATIVES + len(seen))
        drawn = rng.choice(shard.items, count, replace=False)
        is_seen = np.isin(drawn, seen, kind="sort")
        negatives = drawn[~is_seen][:NEGATIVES]
        candidates[position, 1 : 1 + len(negatives)] = negatives
    return candidates


def in_all_tables(selected: Mapping[str, Ints]) -> Ints:
    """The items whose rows a run with privacy has selected in every table.

    The model learns only these items, so all others rank last.
    """
    return reduce(np.intersect1d, selected.values())


class Ranking:
    """Ranks each user's held-out item, while the catalogue passes by in pieces.

    `scores`, (users, 110), is all that lasts from one piece to the next. For each user it has the
    score of the held-out item, those of the 99 negatives, and the ten best scores of all rivals so
    far. A rival is any other item that the user has not trained on. To go on with a ranking, pass
    its `scores` to a new one.
    """

    def __init__(self, shard: Shard, seed: int, scores: NDArray[np.float32] | None = None) -> None:
        self._shard = shard
        self._candidates = _candidates(shard, seed)
        if scores is None:
            shape = (len(shard.users), 1 + NEGATIVES + TOP)
            scores = np.full(shape, -np.inf, np.float32)
        self.scores = scores

    def add(self, start: int, stop: int, score: Callable[[slice], NDArray[np.float32]]) -> None:
        """Take in the piece of the catalogue from item `start` up to item `stop`.

        `score` gives some users' scores of those items, as (users, stop − start). It must return a
        new array each time, because the array is overwritten.
        """
        users_at_once = max(1, _SCORES_AT_ONCE // (stop - start))
        for first_user in range(0, len(self._shard.users), users_at_once):
            users = slice(first_user, first_user + users_at_once)
            piece = score(users)
            self._keep_candidates(users, piece, start, stop)
            self._strike_out_seen(users, piece, start, stop)
            self._keep_best_rivals(users, piece)

    def metrics(self) -> tuple[dict[str, float], int]:
        """The mean of each metric, and the number of users that the means cover."""
        scores = self.scores[self._shard.held_out != NO_ITEM]
        held_out = scores[:, _HELD_OUT]
        among_sampled = _hit_rate_and_ndcg(held_out, scores[:, _SAMPLED])
        among_all = _hit_rate_and_ndcg(held_out, scores[:, _BEST_RIVALS])
        means = dict(zip(METRICS, among_sampled + among_all, strict=True))
        return means, len(scores)

    def _keep_candidates(
        self, users: slice, piece: NDArray[np.float32], start: int, stop: int
    ) -> None:
        """Copy the scores of those candidates that lie in the piece."""
        candidates = self._candidates[users]
        rows, columns = np.nonzero((start <= candidates) & (candidates < stop))
        kept = self.scores[users]
        kept[rows, columns] = piece[rows, candidates[rows, columns] - start]

    def _strike_out_seen(
        self, users: slice, piece: NDArray[np.float32], start: int, stop: int
    ) -> None:
        """Give each user's held-out and training items the lowest score, as they are no rivals."""
        held_out = self._shard.held_out[users]
        rows = np.flatnonzero((start <= held_out) & (held_out < stop))
        piece[rows, held_out[rows] - start] = -np.inf

        first, end = np.searchsorted(self._shard.owners, [users.start, users.stop])
        owners = self._shard.owners[first:end]
        history = self._shard.history[first:end]
        in_piece = (start <= history) & (history < stop)
        piece[owners[in_piece] - users.start, history[in_piece] - start] = -np.inf

    def _keep_best_rivals(self, users: slice, piece: NDArray[np.float32]) -> None:
        rivals = np.concatenate([self.scores[users, _BEST_RIVALS], piece], axis=1)
        self.scores[users, _BEST_RIVALS] = np.partition(rivals, -TOP, axis=1)[:, -TOP:]


def ranking_for(
    shard: Shard, seed: int, scores: NDArray[np.float32] | None = None
) -> Ranking | TargetRanking:
    """The ranking that gives this data's metrics. Both kinds are used in the same way."""
    if shard.targets is None:
        return Ranking(shard, seed, scores)
    return TargetRanking(shard, scores)


def _hit_rate_and_ndcg(
    held_out: NDArray[np.float32], rivals: NDArray[np.float32]
) -> tuple[float, float]:
    """HR@10 and NDCG@10, from the held-out items' scores, (users,), and the rivals', (users, n)."""
    # A tie or a NaN counts against the held-out item, so a constant or diverged model scores zero.
    beaten = rivals < held_out[:, np.newaxis]
    ranks = np.count_nonzero(~beaten, axis=1)  # The best rank is 0.
    is_hit = ranks < TOP
    gains = np.where(is_hit, 1 / np.log2(ranks + 2), 0)
    users = max(1, len(held_out))
    return float(np.count_nonzero(is_hit)) / users, float(gains.sum()) / users


def most_popular(dataset: Dataset, seed: int) -> dict[str, float] | None:
    """The metrics of the floor to beat, which ranks items by how many users train on them.

    Returns None if no user can be scored.
    """
    counts = np.bincount(dataset.history, minlength=dataset.items).astype(np.float32)
    everyone = dataset.whole()

    def same_scores_for(users: slice) -> NDArray[np.float32]:
        return np.tile(counts, (len(everyone.users[users]), 1))

    ranking = ranking_for(everyone, seed)
    ranking.add(start=0, stop=dataset.items, score=same_scores_for)
    metrics, scored_users = ranking.metrics()
    return metrics if scored_users else None
