"""With `per_row` and own rows, a client fetches the counts of only its own rows."""

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Answer, Blob, Fetch, Segment, Setup
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker
from tests.rig import WIDTH, Rig, is_write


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
    bins = 96
    two_words_for_each_bin = 2 * 4 * bins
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
