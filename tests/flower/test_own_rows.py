"""`transfer="own_rows"` and large populations, as a user of the strategy meets them."""

import logging
import time
from collections import Counter

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord

from flwr_fsl import FSL, FSLMod, InputError, RunStoppedError, open_sealed, progress
from flwr_fsl.flower import calls
from flwr_fsl.flower.grids import LocalGrid
from tests.apps import (
    TappedGrid,
    after_add_one,
    arrays_of,
    assert_close,
    client_app,
    partition,
    record,
    reply,
)
from tests.flower.test_strategy import run
from tests.protocol.writes import prefer
from tests.submodels.test_torch_models import Everything, rows, trainer

pytestmark = pytest.mark.usefixtures("no_pauses")

OWN = {"transfer": "own_rows", "max_rows": 2}


@pytest.mark.parametrize(
    "options",
    [
        {"max_rows": 12},
        {"max_rows": {"again": 12, "words.weight": 7}, "weighting": "per_row", "delta": 0.5},
        {"max_rows": {"words": 7}, "weighting": "uniform", "A": 1},
        {"max_rows": 12, "databases": "nodes"},
    ],
    ids=str,
)
@pytest.mark.parametrize("write", ["points", "matrices"])
def test_both_transfers_give_the_same_model_of_many_tables_and_layers(
    write, options, tmp_path, monkeypatch
):
    prefer(monkeypatch, write)

    def train(transfer, folder, *stops):
        for rounds in stops:
            torch.manual_seed(0)
            model, sealed = Everything(), "databases" in options
            strategy = FSL(
                model=model,
                fraction_evaluate=0,
                transfer=transfer,
                directory=folder,
                resume=True,
                **options,
            )
            grid = LocalGrid(client_app(trainer(), FSLMod(rows)), 4 + 4 * sealed)
            arrays = arrays_of(strategy.start(grid, ArrayRecord(model.state_dict()), rounds).arrays)
        files = {"key": folder / "keys/owner.key", "federation": folder / "federation.toml"}
        return open_sealed(folder / "model.sealed", **files) if sealed else arrays

    ours, theirs = train("own_rows", tmp_path / "own", 1, 2), train("union", tmp_path / "union", 2)
    assert ours and {n: a.tobytes() for n, a in ours.items()} == {
        n: a.tobytes() for n, a in theirs.items()
    }


def test_a_client_that_declares_too_many_rows_is_left_out_by_the_limits_name(warnings):
    mod = FSLMod(lambda _, c: {"table": [partition(c), 10, *[11] * (partition(c) == 3)]})
    result, events = run(client_app(mod=mod), **OWN)
    assert_close(result.arrays, after_add_one(1, range(3)))
    assert events["rejected_updates"] == 1
    assert any("client-3: it declares more than max_rows=2 rows of table" in w for w in warnings)
    with pytest.raises(RunStoppedError, match="max_rows=1 rows of table"):
        run(transfer="own_rows", max_rows=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"E": 2}, "needs J=1"),
        ({"randomness": "full"}, "needs randomness=seeded"),
        ({"max_rows": None}, "needs max_rows"),
        ({"max_rows": 1.5}, "needs max_rows"),
        ({"max_rows": {"table": 0}}, "needs max_rows"),
        ({"max_rows": {"tabel": 3}}, "nearest name is 'table'"),
        ({"transfer": "mine"}, "use union or own_rows"),
    ],
)
def test_what_own_rows_cannot_do_is_refused_with_the_reason(options, cause):
    grid = TappedGrid(client_app(), 4)
    with pytest.raises(InputError, match=cause):
        run(nodes=grid, **OWN | options)
    assert not grid.passed


def test_a_messages_size_follows_max_rows_and_never_the_clients_rows():
    def sizes(wanted, max_rows=100):
        mod = FSLMod(
            lambda _, c: {"table": wanted[partition(c)]},
            examples=lambda _, c: len(wanted[partition(c)]),
        )
        grid = TappedGrid(
            client_app(lambda m, c: reply(m, arrays_of(m), len(wanted[partition(c)])), mod), 4
        )
        run(
            nodes=grid,
            arrays=record(table=np.ones((500, 3), np.float32)),
            transfer="own_rows",
            max_rows=max_rows,
        )
        return sorted(
            (
                grid.partition_of(sent.metadata.dst_node_id),
                [len(a.data) for m in (sent, answer) for a in m.content[calls.RECORD].values()],
            )
            for sent, answer in grid.passed
        )

    one, other = [np.arange(98), [], [0], [1]], np.arange(25) + np.array([[0], [25], [50], [73]])
    assert sizes(one) == sizes(other) != sizes(other, max_rows=200)


def messages_by_node(grid):
    return Counter(message.metadata.dst_node_id for message, _ in grid.passed)


def anyone():
    return client_app(lambda m, c: reply(m, arrays_of(m)), FSLMod(examples=lambda *_: 1))


def test_without_a_seed_a_node_that_is_not_sampled_gets_no_message():
    grid = TappedGrid(anyone(), 200)
    run(nodes=grid, fraction_train=0.02)
    assert len(messages_by_node(grid)) == 4


def test_with_a_seed_it_gets_one_unless_it_is_simulated():
    grid = TappedGrid(anyone(), 200)
    run(nodes=grid, rounds=2, fraction_train=0.02, seed=0)
    assert len(messages_by_node(grid)) <= 2 + 2 * 4

    grid = TappedGrid(anyone(), [{"partition-id": number} for number in range(200)])
    run(nodes=grid, rounds=2, fraction_train=0.02, seed=0)
    assert len(counts := messages_by_node(grid)) == 200 and list(counts.values()).count(1) >= 192


def test_a_sampled_node_that_refuses_is_replaced_and_all_refusing_is_an_error(warnings):
    good, bad = anyone(), client_app(mod=False)
    grid = TappedGrid(lambda m, c: (bad if partition(c) % 2 else good)(m, c), 40)
    result, events = run(nodes=grid, rounds=2, fraction_train=0.2)
    assert events["client_dropouts"] == 0 and list(result.train_metrics_clientapp) == [1, 2]
    with pytest.raises(InputError, match="Add FSLMod"):
        run(bad, nodes=10, fraction_train=0.5)


def test_a_long_wait_says_what_it_is_for(monkeypatch, caplog):
    monkeypatch.setattr(progress, "SECONDS", 0.01)
    grid = TappedGrid(anyone(), 3)

    def until_it_is_reported(message):
        is_greeting = len(grid.passed) < 3
        wanted = "Greeting nodes: 0 of 3" if is_greeting else "waiting for 3 clients to"
        for _ in range(2000):
            if wanted in caplog.text:
                break
            time.sleep(0.005)

    grid.on_request = until_it_is_reported
    with caplog.at_level(logging.INFO, progress.log.name):
        run(nodes=grid)
    assert "Greeting nodes: 0 of 3" in caplog.text
    assert "Round 1: waiting for 3 clients to find the rows that they need" in caplog.text
