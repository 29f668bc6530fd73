"""With `per_row` and own rows, a client fetches the counts of only its own rows."""

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Answer, Blob, EnvelopeKind, Fetch, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.transfers.early_query import NONCE_BYTES
from flwr_fsl.protocol.transfers.kinds import transfer_of
from flwr_fsl.protocol.weighting import PerRow
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from tests.protocol.test_stalling import misbehave, spoil
from tests.rig import WIDTH, Rig, is_write

BINS = 96


def rig_of(bounds, **parameters):
    return Rig(bounds=bounds, weighting="per_row", **parameters)


def assert_averaged_by_row(rig):
    """Rows 0 to 2 have two clients each, and row 3 has all six."""
    expected = rig.initial.copy()
    expected[:4] += np.array([15, 21, 27, 21])[:, None]
    np.testing.assert_array_equal(rig.sandbox.model(rig.coordinator), expected)


@pytest.mark.parametrize("bound", [2, 0], ids=["binned", "whole"])
@pytest.mark.parametrize("liars", [0, 1])
def test_each_row_is_averaged_over_its_own_clients(bound, liars):
    rig = rig_of((bound,), A=liars)
    rig.train()
    assert_averaged_by_row(rig)


def test_a_repeated_write_fetches_the_counts_again():
    rig = rig_of((2,))
    rig.lose([0], Fetch, times=1)
    rig.train()
    assert_averaged_by_row(rig)


def bytes_of_an_answer_order(weighting):
    """In a round whose union has 2,000 rows."""
    setup = Setup("model", Parameters.resolve(weighting=weighting), (Segment(2000, WIDTH),))
    workers = {}
    for number, rows in enumerate(np.arange(2000, dtype=np.uint32).reshape(40, 50)):
        workers[f"client-{number}"] = ScriptedWorker({1: (rows, np.ones((50, WIDTH)))})
    sandbox = Sandbox(setup, workers)
    sandbox.bounds = (50,)
    coordinator = sandbox.coordinator()
    sandbox.share(coordinator, np.zeros((2000, WIDTH), int))
    coordinator.train(lambda *_: list(workers))
    request = next(request for _, request, _ in sandbox.transcript if is_write(request, Answer))
    return sum(map(len, wire.encode(request)))


def test_the_counts_cost_a_word_for_each_bin_and_not_a_symbol_for_each_row():
    two_words_for_each_bin = 2 * 4 * BINS
    extra = bytes_of_an_answer_order("per_row") - bytes_of_an_answer_order("examples")
    assert two_words_for_each_bin <= extra < two_words_for_each_bin + 100


def test_a_dealer_refuses_other_products_than_the_plans():
    rig = rig_of((2,))
    refusals = []

    def alter_once(party, request):
        if refusals or not is_write(request, Fetch):
            return request
        task = request.tasks[0]
        zeros = Blob(bytes(len(task.order.products.data)))
        altered = replace(task, order=replace(task.order, products=zeros))
        reply = rig.sandbox.deliver(party, replace(request, tasks=(altered,)))
        refusals.append(reply.outcomes[0].problem)
        return request

    rig.before = alter_once
    rig.train()
    assert "not those of the plan" in refusals[0].text
    assert_averaged_by_row(rig)


def words_of(fetched):
    """A dealer's reply as (bins, words). A bin's last word is for the products."""
    return np.frombuffer(fetched.body.data[NONCE_BYTES:], "<u4").reshape(BINS, -1).copy()


def those_that_refuse():
    """The clients that give no answer when a dealer makes the product of row 0 zero."""
    rig = rig_of((2,))

    def cancel_the_product(task, reply):
        if not isinstance(task.order, Fetch):
            return reply
        bins = transfer_of(rig.setup, task.order.plan)._tables.bins(0)
        bins_of_row_0 = bins._bins[:, 0]

        def change(fetched):
            words = words_of(fetched)
            words[bins_of_row_0, -1] ^= task.order.products.data[0]
            nonce = bytes(fetched.body.data[:NONCE_BYTES])
            return [replace(fetched, body=Blob(nonce + words.tobytes()))]

        return spoil(EnvelopeKind.FETCHED, change)(task, reply)

    misbehave(rig, "database-1", cancel_the_product)
    return set(rig.names) - set(rig.train().clients)


def test_a_dealer_that_lies_about_a_count_learns_nothing_from_who_answers():
    assert those_that_refuse() == set()


def test_it_would_if_clients_refused_a_count_of_zero(monkeypatch):
    weights = PerRow.weights

    def refusing(weighting, declared, examples, totals, own):
        if not own.products.all():
            raise ValueError("a count is zero")
        return weights(weighting, declared, examples, totals, own)

    monkeypatch.setattr(PerRow, "weights", refusing)
    assert those_that_refuse() >= {"client-0", "client-3"}
