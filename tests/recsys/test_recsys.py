import numpy as np
import pytest

from flwr_fsl import InputError
from flwr_fsl.experiment.config.settings import Train
from flwr_fsl.recsys import models, negatives, synthetic
from flwr_fsl.recsys.architecture import Architecture
from flwr_fsl.recsys.dataset import split
from flwr_fsl.recsys.interactions import Interactions
from flwr_fsl.recsys.ranking import Ranking, _candidates, most_popular


def interactions(rows, items=8):
    users, chosen, ratings, times = np.array(rows).T
    names = [str(user) for user in range(users.max() + 1)]
    codes = users.astype(np.int32), chosen.astype(np.int32)
    return Interactions(
        *codes, ratings.astype(np.float32), times.astype(float), names, list("abcdefgh"[:items]), ()
    )


ROWS = [
    (0, 5, 4, 30),
    (0, 1, 1, 30),
    (0, 2, 5, 10),
    (0, 3, 5, 20),
    (1, 4, 2, 5),
    (0, 2, 5, 25),
    (2, 6, 5, 2),
    (2, 0, 5, 1),
]


def test_the_last_item_is_held_out_with_ties_in_file_order():
    dataset = split(interactions(ROWS))
    assert dataset.held_out.tolist() == [1, -1, 6]
    assert (dataset.offsets.tolist(), dataset.history.tolist()) == ([0, 3, 4, 5], [2, 3, 5, 4, 0])
    assert dataset.read == {"users": 3, "items": 8, "interactions": 8}
    assert "1 repeats" in dataset.notes[0] and "1 users have no item" in dataset.notes[1]


@pytest.mark.parametrize(
    ("keys", "used"), [({}, 7), ({"min_rating": 4}, 5), ({"holdout": "validation"}, 5)]
)
def test_used_counts_what_trains_or_is_held_out(keys, used):
    assert split(interactions(ROWS), **keys).used == used


def test_validation_never_sees_the_test_item():
    dataset = split(interactions(ROWS), holdout="validation")
    assert (dataset.held_out.tolist(), dataset.history.tolist()) == ([5, -1, -1], [2, 3, 4, 0])


def test_filters_say_what_they_dropped():
    dataset = split(interactions(ROWS), min_rating=4)
    assert (dataset.user_ids, dataset.held_out.tolist()) == (["0", "2"], [5, 6])
    assert dataset.notes[0] == "Dropped 2 rows rated below 4." and dataset.read["users"] == 3
    assert len(split(interactions(ROWS), max_users=2).user_ids) == 2
    with pytest.raises(InputError, match="No interactions are left"):
        split(interactions(ROWS), min_rating=6)


def test_negatives_avoid_the_training_items_but_not_the_held_out_one():
    shard = split(interactions(ROWS)).shard(0, 3)
    triples = negatives.draw(shard, 0, 1, 0, epochs=50, pool=0)
    positive, negative = triples.rows[triples.items].T
    assert set(positive) == {2, 3, 5} and set(negative) == {0, 1, 4, 6, 7}


def test_a_public_pool_bounds_the_negatives_of_all_clients_together():
    dataset = split(synthetic.generate(10_000, 100, 8, 0))

    def drawn(pool, round):
        draws = [negatives.draw(dataset.shard(c, 8), 0, round, c, 1, pool) for c in range(8)]
        assert all(len(triples.users) == 50 and len(triples.rows) <= 100 for triples in draws)
        return {item for triples in draws for item in triples.rows[triples.items[:, 1]]}

    assert len(drawn(20, 1)) == 20 and len(drawn(0, 1)) > 350
    assert drawn(20, 1) != drawn(20, 2)


@pytest.mark.parametrize("piece", [300, 7])
def test_ranking_in_pieces_matches_a_direct_count(piece):
    shard = split(synthetic.generate(300, 200, 4, 0)).shard(0, 1)
    scores = np.random.default_rng(0).integers(0, 60, (len(shard.users), 300)).astype(np.float32)
    scores[np.arange(len(scores)), shard.held_out] = np.arange(len(scores)) % 12 + 50
    ranking = Ranking(shard, 0)
    for start in range(0, 300, piece):
        stop = min(300, start + piece)
        ranking = Ranking(shard, 0, ranking.scores)
        ranking.add(start, stop, lambda users, a=start, b=stop: scores[users, a:b].copy())

    ranks = []
    for user, (target, *sampled) in enumerate(_candidates(shard, 0)):
        everything = set(range(300)) - {target, *shard.history[shard.owners == user]}
        assert len(set(sampled) & everything) == 99
        ranks.append(
            [
                sum(scores[user, i] >= scores[user, target] for i in rivals)
                for rivals in (sampled, everything)
            ]
        )
    hits, gains = np.array(ranks) < 10, 1 / np.log2(np.array(ranks) + 2)
    expected = [
        value
        for column in (0, 1)
        for value in (hits[:, column].mean(), (hits * gains)[:, column].mean())
    ]
    assert list(ranking.metrics()[0].values()) == pytest.approx(expected)
    assert 0 < expected[2] < expected[0] < 1


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_constant_or_diverged_model_scores_nothing(value):
    shard = split(synthetic.generate(300, 40, 4, 0)).shard(0, 1)
    ranking = Ranking(shard, 0)
    ranking.add(0, 300, lambda users: np.full((len(shard.users), 300), value, np.float32))
    assert not any(ranking.metrics()[0].values())


def test_popularity_ranks_by_training_counts():
    rows = [(0, 0, 1, 0), (0, 1, 1, 1), (1, 1, 1, 0), (1, 2, 1, 1), (2, 1, 1, 0), (2, 0, 1, 1)]
    # Users 0 and 2 get their item first. User 1's ties with five others and loses to one.
    assert most_popular(split(interactions(rows)), 0)["ndcg10_full"] == pytest.approx(
        (2 + 1 / 3) / 3
    )


@pytest.mark.parametrize("name", ["mf", "neumf"])
def test_training_ranks_positives_above_negatives(name):
    model, shard = Architecture(name, 8), split(synthetic.generate(200, 100, 1, 0)).shard(0, 1)
    triples = negatives.draw(shard, 0, 1, 0, epochs=1, pool=0)
    weights = model.initial_shared(len(triples.rows), 0) | model.initial_private(
        len(shard.users), 0, 0
    )
    before = {key: array.copy() for key, array in weights.items()}
    losses = [
        models.train(model, weights, triples, Train(0.2, 0.2, 0.01, 0.01, 16, 1, 0))
        for _ in range(30)
    ]
    scores = models.score_all(model, weights, slice(None))[triples.users[:, None], triples.items]
    assert losses[0] == pytest.approx(np.log(2), abs=0.05) and losses[-1] < 0.2
    assert (scores[:, 0] > scores[:, 1]).all()
    assert not any(np.array_equal(before[key], weights[key]) for key in weights)
