"""With privacy, no false order makes one client refuse and another answer, for their data."""

import numpy as np
import pytest
from msgspec.structs import replace

from flwr_fsl.protocol.batch import pack_rows
from flwr_fsl.protocol.messages import Answer, Query, Request, Segment, Task
from flwr_fsl.protocol.privacy.calibration import selection_noise
from tests.protocol.test_privacy import ROWS, WIDTH, Private

pytestmark = pytest.mark.usefixtures("no_pauses")


def script(run, client, rows, round=1):
    run.workers[client].script[round] = (np.uint32(rows), np.ones((len(rows), WIDTH)))


def query(run, request, round, setup=None, **changes):
    """The problem of each client with a query like the write in `request`."""
    (task,) = request.tasks
    plan = replace(task.order.plan, **changes)
    task = Task(replace(task.tag, round=round), Query(plan))
    asked = Request(setup or run.setup, request.head, (task,))
    return [run.sandbox.deliver(client, asked).outcomes[0].problem for client in run.names]


def test_a_smaller_model_in_the_same_round_does_not_show_who_has_a_high_row():
    run = Private(bounds=(2,)).start()
    script(run, "client-0", [ROWS - 1])
    run.train()
    _, request, _ = run.sent(Answer)[0]
    smaller = replace(run.setup, segments=(Segment(ROWS // 2, WIDTH),))
    low_rows = pack_rows(np.arange(ROWS // 2, dtype=np.uint32))
    reading = replace(request.tasks[0].order.plan.reading, rows=low_rows)
    assert query(run, request, round=1, setup=smaller, reading=reading) == [None] * 4


def test_rows_that_are_declared_again_do_not_show_that_there_are_more_of_them():
    run = Private(rounds=4).start()
    run.train()
    party, request, _ = run.sent(Answer)[0]
    # Any order for another round makes it forget its rows. Another config then gives it more.
    query(run, request, round=2)
    script(run, party, [0, 1, 2])
    reading = run.coordinator.roster.reading(np.arange(ROWS, dtype=np.uint32), 0)
    outcome = run.again(party, request, attempt=100, reading=reading)
    assert outcome.problem is None and outcome.outbox


@pytest.mark.parametrize("rows", [[3, 2], [2, 2], [ROWS]], ids=str)
def test_ids_that_a_false_layout_makes_unusable_do_not_show_in_a_write(rows):
    run = Private().start()
    script(run, "client-0", rows)
    assert run.coordinator.train(lambda *_: run.names).clients == run.names
    assert run.workers["client-0"].trained == []


def test_ids_that_a_false_layout_makes_unusable_do_not_show_in_a_vote():
    run = Private()
    script(run, "client-0", [ROWS])
    coordinator = run.sandbox.coordinator()
    run.sandbox.share(coordinator, np.zeros((ROWS, WIDTH)))
    noise = replace(selection_noise(run.setup, tables=1, multiplier=10), thresholds=(0,))
    coordinator.select(lambda: run.names, noise)
    outcomes = [reply.outcomes for party, _, reply in run.sandbox.transcript if party == "client-0"]
    assert outcomes and not any(outcome.problem for (outcome,) in outcomes)


def test_an_update_that_a_false_layout_makes_too_short_does_not_show():
    run = Private().start()
    run.workers["client-0"].script[1] = (np.uint32([0, 1]), np.ones((1, WIDTH)))
    assert run.coordinator.train(lambda *_: run.names).clients == run.names
