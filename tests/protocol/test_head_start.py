"""While the clients of one piece answer, the dealers fetch the rows of the next."""

import pytest

from flwr_fsl.protocol.coordinator import answers
from flwr_fsl.protocol.messages import Answer, Fetch, Phase
from tests.protocol.test_own_rows import OWN
from tests.rig import Rig


@pytest.fixture(autouse=True)
def pieces_of_two(monkeypatch):
    monkeypatch.setattr(answers, "PIECE_BYTES", 1)
    monkeypatch.setattr(answers, "_FEWEST_IN_A_PIECE", 2)


def orders_of_the_write(rig):
    """Trains a round, and returns the write's orders in each exchange."""
    exchange = rig.exchange
    seen = []

    def noting(requests):
        tasks = [task for request in requests.values() for task in request.tasks]
        names = {type(task.order).__name__ for task in tasks if task.tag.phase is Phase.WRITE}
        if names:
            seen.append(" ".join(sorted(names)))
        return exchange(requests)

    rig.exchange = noting
    rig.coordinator.train(lambda *_: rig.names, another=True)
    rig.assert_model(1)
    return seen


def test_dealers_and_clients_share_an_exchange():
    between = orders_of_the_write(Rig(**OWN))[1:-3]
    assert between == ["Fetch", "Answer Fetch", "Collect", "Answer Fetch", "Collect", "Answer"]


def test_late_queries_travel_with_the_answers_of_the_piece_before(late_queries):
    between = orders_of_the_write(Rig(**OWN))[1:-3]
    assert between == ["Query", "Fetch", *["Answer Query", "Collect", "Fetch"] * 2, "Answer"]


def test_every_client_trains_before_it_declares_its_next_rows():
    rig = Rig(**OWN)
    orders_of_the_write(rig)
    for name in rig.names:
        tasks = [
            task for party, r, _ in rig.sandbox.transcript if party == name for task in r.tasks
        ]
        answered = [(t.tag.round, t.tag.phase) for t in tasks if isinstance(t.order, Answer)]
        assert answered == [(1, Phase.UNION), (1, Phase.WRITE), (2, Phase.UNION)]


def test_a_dealer_that_fails_while_clients_answer_costs_one_retry_and_no_training():
    rig = Rig(**OWN)

    def lose_a_later_fetch(party, request):
        order = request.tasks[0].order
        is_later = isinstance(order, Fetch) and "client-2" in order.clients
        is_lost = is_later and party == "database-1" and not rig.events.retries
        return None if is_lost else request

    rig.before = lose_a_later_fetch
    assert rig.train().clients == rig.names
    assert rig.events.retries == 1
    assert all(worker.trained == [1] for worker in rig.workers.values())
    rig.assert_model(1)
