"""A round of own rows in several pieces, where one exchange has both clients and databases."""

import threading
from collections import Counter

import pytest

from flwr_fsl import FSL, open_sealed
from flwr_fsl.flower.grids import LocalGrid
from flwr_fsl.protocol.coordinator import answers
from flwr_fsl.protocol.transfers.retrieval import Retrieval
from tests.apps import add_one, after_add_one, assert_close, client_app, initial

CLIENTS = 4


@pytest.fixture(autouse=True)
def pieces_of_two(monkeypatch):
    monkeypatch.setattr(answers, "PIECE_BYTES", 1)
    monkeypatch.setattr(answers, "_FEWEST_IN_A_PIECE", 2)


def train(app, nodes, **options):
    strategy = FSL(
        tables=["table"], fraction_evaluate=0, transfer="own_rows", max_rows=2, **options
    )
    result = strategy.start(LocalGrid(app, nodes), initial(), num_rounds=1)
    assert strategy.events["retries"] == 0
    return result


def test_the_dealers_fetch_while_a_client_trains(monkeypatch):
    # Both dealers' second fetch and the first client's training can only end together.
    all_at_work = threading.Barrier(3, timeout=60)
    fetch = Retrieval.fetch
    fetches = Counter()
    trained = []

    def waiting_fetch(retrieval, context, *arguments):
        fetches[context.address] += 1
        if fetches[context.address] == 2:
            all_at_work.wait()
        fetch(retrieval, context, *arguments)

    def waiting_train(message, context):
        if not trained:
            all_at_work.wait()
        trained.append(context.node_id)
        return add_one(message, context)

    monkeypatch.setattr(Retrieval, "fetch", waiting_fetch)
    result = train(client_app(waiting_train), CLIENTS)
    assert_close(result.arrays, after_add_one(1, range(CLIENTS)))


def test_database_nodes_take_their_turn_after_the_clients(tmp_path):
    train(client_app(), CLIENTS + 4, databases="nodes", directory=tmp_path)
    model = open_sealed(
        tmp_path / "model.sealed",
        key=tmp_path / "keys/owner.key",
        federation=tmp_path / "federation.toml",
    )
    assert_close(model, after_add_one(1, range(CLIENTS)))
