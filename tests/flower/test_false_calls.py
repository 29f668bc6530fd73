"""What a coordinator gains by lying in its calls to clients that run honest code."""

from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, RecordDict
from msgspec.structs import replace

from flwr_fsl import FSL, Privacy
from flwr_fsl.flower import calls
from flwr_fsl.flower.node.private_growth import add_new_rows
from tests.apps import TappedGrid, arrays_of, client_app, initial, partition, record, reply

pytestmark = pytest.mark.usefixtures("no_pauses")

SECRET = 50


def test_a_private_array_that_is_then_called_shared_does_not_leave():
    given = []

    def train(message, context):
        arrays = arrays_of(message)
        if message.content["config"]["server-round"] == 1:
            arrays["user"][:] = SECRET
        else:
            given.append(set(arrays))
        return reply(message, arrays)

    def call_the_bias_user(message):
        call = calls.unpack(message.content, calls.Call)
        if not (call.request and call.request.head and call.request.head.round == 1):
            return
        layout = call.handler_settings.layout
        (bias,) = layout.dense
        false = replace(layout, dense=(replace(bias, names=("user",)),), order=("table", "user"))
        settings = replace(call.handler_settings, layout=false)
        message.content.update(calls.pack(replace(call, handler_settings=settings)))

    grid = TappedGrid(client_app(train), 4)
    grid.on_request = call_the_bias_user
    strategy = FSL(tables=["table"], private=["user"], fraction_evaluate=0)
    result = strategy.start(grid, initial(user=np.float32([0, 0])), num_rounds=2)
    assert given == [{"table", "user"}] * 4
    np.testing.assert_array_equal(arrays_of(result.arrays)["bias"], arrays_of(initial())["bias"])


def test_which_private_arrays_a_client_holds_does_not_show_that_its_handler_failed():
    """A later run is told whether the names are its own, so they must not depend on the data."""

    def train(message, context):
        if partition(context) == 0:
            raise ValueError("its data is unusual")
        return reply(message, arrays_of(message) | {"extra": np.float32([1])})

    def withhold_one(message):
        if calls.PRIVATE_RECORD in message.content:
            del message.content[calls.PRIVATE_RECORD]["extra"]

    grid = TappedGrid(client_app(train), 4)
    grid.on_request = withhold_one
    private = {"user": np.float32([0]), "extra": np.float32([0])}
    strategy = FSL(tables=["table"], private=list(private), privacy=Privacy(8), fraction_evaluate=0)
    strategy.start(grid, initial(**private), num_rounds=1)
    held = [set(context.state[calls.PRIVATE_RECORD]) for context in grid.contexts.values()]
    assert held == [{"user"}] * 4


@pytest.mark.parametrize("users", [2, 8])
def test_a_malformed_grown_array_fails_however_many_rows_a_client_has(users):
    malformed = Array(dtype="float32", shape=(5, 1), stype="nothing", data=b"")
    content = RecordDict({calls.PRIVATE_RECORD: ArrayRecord({"user": malformed})})
    held = record(user=np.zeros((users, 1), np.float32))
    with pytest.raises(TypeError):
        add_new_rows(held, SimpleNamespace(content=content), grown=["user"])
