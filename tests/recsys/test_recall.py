"""Recall@20 and NDCG@20, beside an implementation that sorts each user's items in plain Python."""

import math

import numpy as np
import pytest

from flwr_fsl.recsys.dataset import split
from flwr_fsl.recsys.interactions import Interactions
from flwr_fsl.recsys.ranking import most_popular
from flwr_fsl.recsys.recall import TargetRanking, recall_and_ndcg
from flwr_fsl.recsys.targets import with_test_rows

ITEMS = 1000


def interactions(items_by_user, items):
    users = [user for user, chosen in enumerate(items_by_user) for _ in chosen]
    codes = np.array(users, np.int32), np.concatenate(items_by_user).astype(np.int32)
    user_ids = [str(user) for user in range(len(items_by_user))]
    return Interactions(*codes, None, None, user_ids, [str(item) for item in range(items)], ())


def dataset_of(train, test, items=ITEMS):
    """The test rows may have the item numbered `items`, which training lacks."""
    training = split(interactions(train, items), holdout="nothing")
    return with_test_rows(training, interactions(test, items + 1))


def by_sorting(scores, trained, wanted):
    """One user's two metrics, from their definitions. Of equal scores, the unwanted come first."""
    unseen = [item for item in range(len(scores)) if item not in trained]
    best = sorted(unseen, key=lambda item: (-scores[item], item in wanted))[:20]
    ranks = [rank for rank, item in enumerate(best, start=1) if item in wanted]
    gain = sum(1 / math.log2(rank + 1) for rank in ranks)
    ideal = sum(1 / math.log2(rank + 1) for rank in range(1, min(20, len(wanted)) + 1))
    return len(ranks) / len(wanted), gain / ideal


@pytest.fixture(scope="module", params=["distinct", "tied"])
def case(request):
    """A dataset, its scores, and the metrics that sorting gives: (scored users, 2)."""
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((12, ITEMS)).astype(np.float32)
    train = []
    test = []
    for user, targets in enumerate([1, 2, 0, 5, 19, 20, 21, 45, 3, 0, 7, 4]):
        chosen = rng.choice(ITEMS, 30 + targets, replace=False).tolist()
        scores[user, chosen] += 2
        train.append(chosen[:30])
        test.append(chosen[30:])
    test[3] += [ITEMS, train[3][0]]
    # The last item is left over when a row is cut into groups.
    scores[:, -1] = 9
    if request.param == "tied":
        scores = np.round(2 * scores)
    users = [user for user, wanted in enumerate(test) if wanted]
    expected = [by_sorting(scores[u].tolist(), set(train[u]), set(test[u])) for u in users]
    return dataset_of(train, test), scores, np.array(expected)


def test_each_users_metrics_agree_with_sorting(case):
    dataset, scores, expected = case
    recall, ndcg = recall_and_ndcg(dataset.whole(), scores.copy())
    assert recall == pytest.approx(expected[:, 0])
    assert ndcg == pytest.approx(expected[:, 1])
    assert 0.1 < recall.mean() < 0.9


@pytest.mark.parametrize("piece", [13, 700])
def test_clients_that_score_in_pieces_agree_too(case, piece, monkeypatch):
    monkeypatch.setattr("flwr_fsl.recsys.recall._SCORES_AT_ONCE", 2100)
    dataset, scores, expected = case
    totals = np.zeros(2)
    for client in range(3):
        shard = dataset.shard(client, clients=3)
        ranking = TargetRanking(shard)
        for start in range(0, ITEMS, piece):
            stop = min(ITEMS, start + piece)
            ranking = TargetRanking(shard, ranking.scores)
            ranking.add(start, stop, scores[shard.users, start:stop].__getitem__)
        means, users = ranking.metrics()
        totals += users * np.array([means["recall20"], means["ndcg20"]])
    assert totals == pytest.approx(expected.sum(axis=0))


def test_a_case_worked_out_on_paper():
    # Item 0 is trained on, so item n has rank n. The targets have the ranks 1, 3 and 21.
    dataset = dataset_of(train=[[0]], test=[[1, 3, 21]], items=40)
    recall, ndcg = recall_and_ndcg(dataset.whole(), -np.arange(40, dtype=np.float32)[np.newaxis])
    assert recall == pytest.approx([2 / 3])
    assert ndcg == pytest.approx([(1 + 0.5) / (1 + 0.63093 + 0.5)], abs=1e-5)


@pytest.mark.parametrize("value", [0, np.nan, -np.inf])
def test_a_constant_or_diverged_model_scores_nothing(value):
    shard = dataset_of(train=[[0]], test=[[1, 2]]).whole()
    recall, ndcg = recall_and_ndcg(shard, np.full((1, ITEMS), value, np.float32))
    assert (recall.tolist(), ndcg.tolist()) == ([0], [0])


def test_a_target_whose_score_is_nan_is_a_miss_and_hides_no_other():
    scores = -np.arange(ITEMS, dtype=np.float32)[np.newaxis]
    scores[0, 1] = np.nan
    recall, ndcg = recall_and_ndcg(dataset_of(train=[[0]], test=[[1, 2]]).whole(), scores)
    assert recall == pytest.approx([1 / 2])
    assert ndcg == pytest.approx([1 / 1.63093], abs=1e-5)


def test_most_popular_counts_only_the_training_rows():
    dataset = dataset_of(train=[[0, 1], [0, 1], [0, 2], [3]], test=[[9], [9], [9], [1]])
    # Only the last user's target is ever trained on, and it comes second.
    expected = {"recall20": 1 / 4, "ndcg20": 1 / math.log2(3) / 4}
    assert most_popular(dataset, seed=0) == pytest.approx(expected)
