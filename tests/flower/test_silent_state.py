"""With privacy, nothing that a client keeps makes it refuse where other data would not.

In each test, the app fails on one client's data. A dishonest coordinator then tries to see that.
"""

import sys
from contextlib import suppress

import numpy as np
import pytest
from flwr.app import Array, ConfigRecord
from msgspec.structs import replace

from flwr_fsl import FSL, FSLError, FSLMod, Privacy
from flwr_fsl.flower import calls
from flwr_fsl.protocol.messages import Phase, Reply
from tests.apps import (
    TappedGrid,
    arrays_of,
    client_app,
    initial,
    own_rows,
    partition,
    record,
    reply,
)
from tests.flower.guarded import connect, guarded, start
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

UNUSUAL_CLIENT = 0
USER = np.zeros((2, 3), np.float32)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, "privacy.epsilon=8")


def train_new_user(message, context):
    if partition(context) == UNUSUAL_CLIENT:
        raise ValueError("its data is unusual")
    return reply(message, arrays_of(message) | {"user": USER})


def who_refused(grid):
    """The clients from which the coordinator has had anything but an answer."""
    refusing = set()
    for message, answer in grid.passed:
        client = grid.partition_of(message.metadata.dst_node_id)
        if client is None or calls.unpack(message.content, calls.Call).request is None:
            continue
        if answer.has_error():
            refusing.add(client)
            continue
        outcomes = calls.unpack(answer.content, Reply).outcomes
        if any(outcome.problem for outcome in outcomes):
            refusing.add(client)
    return refusing


def written_round(call):
    """The round of a client's write, or None for any other call."""
    if not (call.request and call.handler_settings):
        return None
    tag = call.request.tasks[0].tag
    return tag.round if tag.phase is Phase.WRITE else None


def test_a_false_shape_of_a_private_array_does_not_show_whose_handler_replaced_it(site):
    """No state file could hold this shape, and only a handler that succeeds would put it right."""

    def lie(message):
        if calls.PRIVATE_RECORD in message.content:
            true = Array(USER)
            false = Array(true.dtype, (2**70,), true.stype, true.data)
            message.content[calls.PRIVATE_RECORD]["user"] = false

    grid = connect(site, guarded(client_app(train_new_user)))
    grid.on_request = lie
    with suppress(FSLError):
        start(site, grid, arrays=initial(user=USER), private=["user"])
    assert who_refused(grid) == set()
    assert site.model()


def test_a_false_growth_does_not_show_whose_handler_replaced_a_private_array(site):
    """Numbers cannot be added to the initial array, but they can to what a handler returns."""
    no_numbers = np.zeros(USER.shape, "V0")
    longer = np.ones((5, 3), np.float32)

    def lie(message):
        call = calls.unpack(message.content, calls.Call)
        if written_round(call) is None:
            return
        sent = no_numbers if written_round(call) == 1 else longer
        settings = replace(call.handler_settings, grown=("user",))
        message.content.update(calls.pack(replace(call, handler_settings=settings)))
        message.content[calls.PRIVATE_RECORD] = record(user=sent)

    grid = connect(site, guarded(client_app(train_new_user)))
    grid.on_request = lie
    with suppress(FSLError):
        start(site, grid, rounds=2, arrays=initial(user=USER), private=["user"])
    assert who_refused(grid) == set()
    assert site.model()


def test_going_back_a_round_does_not_show_whose_rows_function_failed():
    """To undo the first declaration would take away the private arrays, which came after it."""
    false_rounds = {1: 5, 2: 4}
    asked = set()

    def rows(message, context):
        round = message.content["config"]["server-round"]
        asked.add(round)
        context.state["sampled"] = ConfigRecord({"round": round})
        if round == false_rounds[2] and partition(context) == UNUSUAL_CLIENT:
            raise ValueError("its data is unusual")
        return own_rows(message, context)

    def lie(message):
        call = calls.unpack(message.content, calls.Call)
        round = written_round(call)
        if round is None:
            return
        tasks = tuple(
            replace(task, tag=replace(task.tag, round=false_rounds[round]))
            for task in call.request.tasks
        )
        request = replace(call.request, tasks=tasks)
        message.content.update(calls.pack(replace(call, request=request)))

    def train(message, context):
        return reply(message, arrays_of(message))

    grid = TappedGrid(client_app(train, mod=FSLMod(rows)), 4)
    grid.on_request = lie
    strategy = FSL(tables=["table"], private=["user"], privacy=Privacy(8), fraction_evaluate=0)
    with suppress(FSLError):
        strategy.start(grid, initial(user=USER), num_rounds=2)
    assert asked >= set(false_rounds.values())
    assert who_refused(grid) == set()


def test_a_handler_that_exits_does_not_show(site):
    def train(message, context):
        if partition(context) == UNUSUAL_CLIENT:
            sys.exit("its data is unusual")
        return reply(message, arrays_of(message))

    grid = connect(site, guarded(client_app(train)))
    with suppress(FSLError):
        start(site, grid)
    assert who_refused(grid) == set()
    assert site.model()
