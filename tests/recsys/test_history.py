"""The history model's draw, loss and scores, against plain loops over their definitions."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from flwr_fsl.recsys.dataset import NO_ITEM, Shard
from flwr_fsl.recsys.history import examples, scoring, training
from flwr_fsl.recsys.history.biases import Selection

ITEMS = 150
TAU = 0.2
RANK_TAU = 0.1
PLAIN_STEPS = training.Steps(TAU, embedding_lr=1, bias_lr=1, l2=0, batch_size=64, epochs=1)


def shard_of(histories, items=ITEMS):
    users = np.arange(len(histories))
    owners = np.repeat(users, [len(history) for history in histories])
    history = np.concatenate([np.sort(history) for history in histories]).astype(np.int64)
    return Shard(users, items, owners, history, held_out=np.full(len(users), NO_ITEM))


def draw(shard, round=1, pool=0, **limits):
    return examples.draw(shard, seed=0, round=round, client=0, pool=pool, **limits)


def drawn_users(drawn):
    return [set(own) for own in np.split(drawn.rows[drawn.items], drawn.offsets[1:-1])]


def random_table(rows=ITEMS):
    return np.random.default_rng(0).standard_normal((rows, 5), np.float32)


def unit(vector):
    return vector / (vector**2).sum() ** 0.5


@pytest.mark.parametrize("count, trained", [(5, 5), (40, 8)])
def test_one_user_gives_up_to_half_of_the_rows_and_negatives_fill_the_rest(count, trained):
    drawn = draw(shard_of([range(count)]), max_rows=16)
    assert len(drawn.rows) == 16
    assert len(drawn.items) == trained
    assert (drawn.rows[drawn.items] < count).all()
    assert (drawn.rows[drawn.negatives] >= count).all()


def test_several_users_are_drawn_whole_and_all_get_their_turn():
    histories = [set(range(4 * user, 4 * user + 4)) for user in range(6)]
    shard = shard_of([*map(list, histories), [99]])
    seen = []
    for round in range(20):
        drawn = draw(shard, round, max_rows=20)
        assert len(drawn.rows) <= 20
        assert len(drawn_users(drawn)) == 2
        seen += drawn_users(drawn)
    assert set(map(frozenset, seen)) == set(map(frozenset, histories))


def test_with_privacy_all_rows_are_selected_ones():
    selected = np.arange(0, ITEMS, 3)
    drawn = draw(shard_of([range(10)]), max_rows=16, selected=selected)
    assert drawn_users(drawn) == [{0, 3, 6, 9}]
    assert len(drawn.rows) == 16
    assert np.isin(drawn.rows, selected).all()


def test_clients_share_a_pool_of_negatives():
    shard = shard_of([[0, 1]])
    negatives = set()
    for client in range(10):
        drawn = examples.draw(shard, seed=0, round=1, client=client, pool=12, max_rows=8)
        negatives.update(drawn.rows[drawn.negatives])
    assert 6 < len(negatives) <= 12


@pytest.mark.parametrize("history", [[], [3], range(ITEMS)])
def test_a_user_with_too_few_items_or_with_all_changes_nothing(history):
    drawn = draw(shard_of([history]))
    table = random_table(len(drawn.rows))
    steps = training.Steps(TAU, embedding_lr=1, bias_lr=1, l2=0, batch_size=64, epochs=1)
    assert training.train(table, drawn, steps) == 0
    assert np.array_equal(table, random_table(len(drawn.rows)))


def mean_score(others, row):
    return unit(sum(others)) @ row / TAU


def ranking_score(others, row):
    return torch.stack([other @ row / RANK_TAU for other in others]).logsumexp(dim=0)


def defined_loss(drawn, embeddings, biases, score=mean_score, damping=0):
    total = 0
    for own in np.split(drawn.items, drawn.offsets[1:-1]):
        negatives = [row for row in drawn.negatives if row not in own]
        for item in own:
            others = [unit(embeddings[other]) for other in own if other != item]
            rivals = [item, *negatives]
            scores = torch.stack([score(others, unit(embeddings[r])) + biases[r] for r in rivals])
            total = total + (scores.logsumexp(dim=0) - scores[0]) / len(own) ** damping
    return total


@pytest.mark.parametrize("histories", [[[1, 2, 3, 4]], [[0, 1, 2], [2, 3], [2, 4, 5, 6]]])
@pytest.mark.parametrize("has_fixed_biases", [False, True])
def test_a_step_follows_the_gradient_of_the_loss(histories, has_fixed_biases):
    drawn = draw(shard_of(histories, items=12))
    table = random_table(len(drawn.rows))
    fixed = np.linspace(-1, 1, len(table), dtype=np.float32) if has_fixed_biases else None
    start = torch.tensor(table, dtype=torch.float64, requires_grad=True)
    loss = defined_loss(
        drawn, start[:, :-1], torch.tensor(fixed) if has_fixed_biases else start[:, -1]
    )
    loss.backward()
    rates = np.array([0.5, 0.5, 0.5, 0.5, 0.25])
    expected = table - rates * TAU * start.grad.numpy()

    steps = training.Steps(TAU, embedding_lr=0.5, bias_lr=0.25, l2=0, batch_size=64, epochs=1)
    mean_loss = training.train(table, drawn, steps, fixed)
    assert mean_loss == pytest.approx(loss.item() / len(drawn.items), rel=1e-5)
    np.testing.assert_allclose(table, expected, atol=1e-5)


@pytest.mark.parametrize("histories", [[[1, 2, 3, 4]], [[0, 1, 2], [2, 3], [2, 4, 5, 6]]])
@pytest.mark.parametrize("damping", [0, 0.5])
def test_a_step_follows_the_gradient_of_the_blended_loss(histories, damping):
    drawn = draw(shard_of(histories, items=12))
    table = random_table(len(drawn.rows))
    start = torch.tensor(table, dtype=torch.float64, requires_grad=True)
    of_mean = defined_loss(drawn, start[:, :-1], start[:, -1], mean_score, damping)
    of_ranking = defined_loss(drawn, start[:, :-1], start[:, -1], ranking_score, damping)
    (0.3 * TAU * of_mean + 0.7 * RANK_TAU * of_ranking).backward()
    expected = table - start.grad.numpy()

    steps = replace(PLAIN_STEPS, ranking_share=0.7, rank_temperature=RANK_TAU, damping=damping)
    training.train(table, drawn, steps)
    np.testing.assert_allclose(table, expected, atol=1e-5)


def test_the_ranking_loss_is_finite_at_the_lowest_temperature():
    drawn = draw(shard_of([[0, 1]], items=3))
    # The user's two items are opposite, and the negative is close to one of them.
    table = np.array([[1, 0, -60], [-1, 0, 0], [1, 0.01, 60]], np.float32)
    steps = replace(PLAIN_STEPS, ranking_share=1, rank_temperature=0.02)
    assert training.train(table, drawn, steps) == pytest.approx((120 + 160) / 2, rel=1e-3)
    assert np.isfinite(table).all()


def test_every_user_is_in_one_batch_and_only_embeddings_decay():
    drawn = draw(shard_of([[0, 1, 2], [3, 4], [5, 6], [7, 8]]), max_rows=18)
    tables = []
    for l2 in (0, 1000):
        table = random_table(len(drawn.rows))
        steps = training.Steps(TAU, embedding_lr=1e-5, bias_lr=0, l2=l2, batch_size=4, epochs=2)
        training.train(table, drawn, steps)
        tables.append(table)
    plain, decayed = tables
    only_own = np.setdiff1d(drawn.items, drawn.negatives)
    np.testing.assert_allclose(decayed[only_own, :-1], 0.99**2 * plain[only_own, :-1], atol=1e-5)
    assert np.array_equal(decayed[:, -1], plain[:, -1])


def defined_score(table, history, item):
    cosines = [unit(table[own, :-1]) @ unit(table[item, :-1]) for own in history]
    return np.log(np.exp(np.array(cosines) / TAU).sum()) + table[item, -1]


def test_a_score_is_the_log_sum_exp_over_the_history_plus_the_bias():
    histories = [[1, 2, 140], [2], [5, 70]]
    table = random_table()
    scores = scoring.Scorer(table, TAU, shard_of(histories)).scores(start=10, stop=ITEMS)
    expected = [[defined_score(table, own, item) for item in range(10, ITEMS)] for own in histories]
    np.testing.assert_allclose(scores, expected, atol=1e-4)


def test_with_privacy_votes_are_the_biases_and_other_items_count_for_nothing():
    votes = np.array([4, 2, -1], np.float32)
    table = Selection(np.array([1, 2, 100]), votes).applied_to(random_table())
    scores = scoring.Scorer(table, TAU, shard_of([[1, 7], [7, 8]])).scores(start=0, stop=ITEMS)
    assert np.isneginf(np.delete(scores, [1, 2, 100], axis=1)).all()
    assert scores[0, 2] == pytest.approx(defined_score(table, [1], item=2), abs=1e-5)
    assert scores[1, [1, 2, 100]] == pytest.approx(np.log([4, 2, 0.01]))
