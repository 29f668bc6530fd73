"""Recall@20 and NDCG@20 against all items, for data that has a test set.

A user is recommended the best 20 of the items that the user has not trained on. Recall is the part
of the user's targets that is among them. NDCG gives a target at rank r the gain 1 / log₂(r + 1),
and divides by the best sum that the user's number of targets allows.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.recsys.dataset import Shard

TARGET_METRICS = ("recall20", "ndcg20")
TOP = 20

_Scores: TypeAlias = NDArray[np.float32]
_PerUser: TypeAlias = NDArray[np.float64]

# These are the columns of `TargetRanking.scores`.
_BEST_TARGETS = slice(0, TOP)
_BEST_RIVALS = slice(TOP, 2 * TOP)

# Users are scored in batches of about this many scores, which bounds the memory.
_SCORES_AT_ONCE = 2**18
# A long row of scores is searched in groups of this many.
_GROUP = 32
# The best sum of gains for a user with n targets is `_IDEAL[min(n, TOP) - 1]`.
_IDEAL = np.cumsum(1 / np.log2(np.arange(TOP) + 2))


def recall_and_ndcg(shard: Shard, scores: _Scores) -> tuple[_PerUser, _PerUser]:
    """Recall@20 and NDCG@20 of those of the shard's users who have a target: (scored users,) each.

    `scores`, (users, items), has all the shard's users and all items. It is overwritten.
    """
    ranking = TargetRanking(shard)
    ranking.add(start=0, stop=shard.items, score=lambda users: scores[users])
    return ranking.per_user()


class TargetRanking:
    """Ranks each user's targets, while the catalogue passes by in pieces.

    `scores`, (users, 40), is all that lasts from one piece to the next. For each user it has the 20
    best scores of targets so far, and then those of rivals. A rival is any other item that the user
    has not trained on. To go on with a ranking, pass its `scores` to a new one.
    """

    def __init__(self, shard: Shard, scores: _Scores | None = None) -> None:
        if shard.targets is None:
            raise ValueError("Recall@20 needs data with a test set.")
        self._shard = shard
        self._targets = shard.targets
        if scores is None:
            scores = np.full((len(shard.users), 2 * TOP), -np.inf, np.float32)
        self.scores = scores

    def add(self, start: int, stop: int, score: Callable[[slice], _Scores]) -> None:
        """Take in the piece of the catalogue from item `start` up to item `stop`.

        `score` gives some users' scores of those items, as (users, stop − start). That array is
        overwritten.
        """
        all_users = len(self._shard.users)
        users_at_once = max(1, _SCORES_AT_ONCE // (stop - start))
        for first_user in range(0, all_users, users_at_once):
            users = slice(first_user, min(first_user + users_at_once, all_users))
            piece = score(users)
            self._keep_best(users, _BEST_TARGETS, self._take_targets(users, piece, start, stop))
            self._strike_out_history(users, piece, start, stop)
            self._keep_best(users, _BEST_RIVALS, _contenders(piece))

    def per_user(self) -> tuple[_PerUser, _PerUser]:
        """The recall and the NDCG of each user who has a target."""
        is_scored = self._targets.counts > 0
        counts = self._targets.counts[is_scored]
        scores = self.scores[is_scored]
        best_first = np.sort(scores[:, _BEST_TARGETS], axis=1)[:, ::-1]
        # A tie or a NaN counts against the target, so a constant or diverged model scores zero.
        # `beaten` is (users, targets, rivals), and the best rank is 0.
        beaten = scores[:, np.newaxis, _BEST_RIVALS] < best_first[:, :, np.newaxis]
        ranks = np.count_nonzero(~beaten, axis=2) + np.arange(TOP)
        is_hit = ranks < TOP
        gains = np.where(is_hit, 1 / np.log2(ranks + 2), 0)
        recall = np.count_nonzero(is_hit, axis=1) / counts
        ndcg = gains.sum(axis=1) / _IDEAL[np.minimum(counts, TOP) - 1]
        return recall, ndcg

    def metrics(self) -> tuple[dict[str, float], int]:
        """The mean of each metric, and the number of users that the means cover."""
        recall, ndcg = self.per_user()
        means = [float(values.sum()) / max(1, len(values)) for values in (recall, ndcg)]
        return dict(zip(TARGET_METRICS, means, strict=True)), len(recall)

    def _take_targets(self, users: slice, piece: _Scores, start: int, stop: int) -> _Scores:
        """Move the targets' scores out of the piece, into one padded row for each user."""
        offsets = self._targets.offsets[users.start : users.stop + 1]
        counts = np.diff(offsets)
        entries = np.arange(offsets[0], offsets[-1])
        rows = np.repeat(np.arange(len(counts)), counts)
        items = self._targets.items[entries]
        in_piece = (start <= items) & (items < stop)
        rows = rows[in_piece]
        columns = items[in_piece] - start
        places = entries[in_piece] - offsets[rows]

        taken = np.full((len(counts), counts.max()), -np.inf, np.float32)
        # A NaN would sort above every score, and `fmax` makes it the lowest instead.
        taken[rows, places] = np.fmax(piece[rows, columns], -np.inf)
        piece[rows, columns] = -np.inf
        return taken

    def _strike_out_history(self, users: slice, piece: _Scores, start: int, stop: int) -> None:
        first, end = np.searchsorted(self._shard.owners, [users.start, users.stop])
        owners = self._shard.owners[first:end]
        history = self._shard.history[first:end]
        in_piece = (start <= history) & (history < stop)
        piece[owners[in_piece] - users.start, history[in_piece] - start] = -np.inf

    def _keep_best(self, users: slice, columns: slice, new_scores: _Scores) -> None:
        both = np.concatenate([self.scores[users, columns], new_scores], axis=1)
        self.scores[users, columns] = np.partition(both, -TOP, axis=1)[:, -TOP:]


def _contenders(piece: _Scores) -> _Scores:
    """A few of each row's scores, among which are its 20 best.

    The 20 best lie in the 20 groups that have the highest maxima. Taking maxima is several times
    quicker than partitioning the whole row.
    """
    users, items = piece.shape
    groups = items // _GROUP
    if groups <= TOP:
        return piece
    # A group is every so-manyth item, so that the maxima are taken over contiguous runs.
    grouped = piece[:, : groups * _GROUP].reshape(users, _GROUP, groups)
    best_groups = np.argpartition(grouped.max(axis=1), -TOP, axis=1)[:, -TOP:]
    members = grouped[np.arange(users)[:, np.newaxis], :, best_groups]
    left_over = piece[:, groups * _GROUP :]
    return np.concatenate([members.reshape(users, TOP * _GROUP), left_over], axis=1)
