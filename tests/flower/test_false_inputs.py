"""What a coordinator learns without privacy, by choosing the inputs of a client's handlers.

The clients answer through the gate of `flwr-fsl client`, and the databases are sealed nodes.
"""

import numpy as np
import pytest
from flwr.app import ConfigRecord
from msgspec.structs import replace

from flwr_fsl import FSLMod
from flwr_fsl.flower import calls
from flwr_fsl.protocol.batch import unpack_rows
from flwr_fsl.protocol.messages import Open, Phase, Reply
from tests.apps import arrays_of, client_app, initial, partition, record, reply
from tests.flower.guarded import connect, guarded, start
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

COMMON_ROW = 10
SECRET_STEP = np.float32([0.25, 0.5, 0.75])
USER = np.float32([1, 1, 1])


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def unions_in(grid):
    """The rows that the databases have told the coordinator."""
    rows = set()
    for message, answer in grid.passed:
        request = calls.unpack(message.content, calls.Call).request
        if request is None:
            continue
        outcomes = calls.unpack(answer.content, Reply).outcomes
        for task, outcome in zip(request.tasks, outcomes, strict=True):
            if isinstance(task.order, Open) and task.tag.phase is Phase.UNION:
                rows.update(unpack_rows(outcome.opened.rows, request.setup).tolist())
    return rows


def test_a_false_config_tells_the_clients_own_rows_from_their_negatives(site):
    def own_row_and_a_negative(message, context):
        negative = 4 + (partition(context) + message.content["config"]["seed"]) % 8
        return {"table": [partition(context), negative]}

    def train(message, context):
        return reply(message, {"table": arrays_of(message)["table"]})

    gate = guarded(client_app(train, FSLMod(own_row_and_a_negative)))
    only_a_table = record(table=arrays_of(initial())["table"])
    unions = []
    for round, seed in (1, 0), (2, 4):
        grid = connect(site, gate)
        start(site, grid, round, only_a_table, ConfigRecord({"seed": seed}), resume=True)
        unions.append(unions_in(grid))
    assert unions[0] & unions[1] == {0, 1, 2, 3}
    assert unions[0] ^ unions[1] == set(range(4, 12))


def score_and_step(message, context):
    """Reports the user's score of the common row, and then moves that row and the user."""
    arrays = arrays_of(message)
    score = float(arrays["table"][COMMON_ROW] @ arrays["user"])
    arrays["table"][COMMON_ROW] += SECRET_STEP
    arrays["user"] += SECRET_STEP
    return reply(message, arrays, score=score)


def change_settings(message, change):
    """Alter how a client is told to call its handlers. Returns whether the message says that."""
    call = calls.unpack(message.content, calls.Call)
    if call.handler_settings is None:
        return False
    changed = replace(call, handler_settings=change(call.handler_settings))
    message.content.update(calls.pack(changed))
    return True


def score_in_round_2(site, lie):
    """Train one round honestly, and the next with `lie` applied to every message."""
    gate = guarded(client_app(score_and_step, FSLMod()))
    start(site, connect(site, gate), rounds=1, arrays=initial(user=USER), resume=True)
    grid = connect(site, gate)
    grid.on_request = lie
    result = start(site, grid, rounds=2, arrays=initial(user=USER), resume=True)
    return result.train_metrics_clientapp[2]["score"]


def trained_row():
    return arrays_of(initial())["table"][COMMON_ROW] + SECRET_STEP


def test_a_false_layout_makes_a_metric_of_one_trained_weight(site):
    """The model's own `user` gets another name, and a chosen private array takes its place."""
    column = 2

    def with_private_user(settings):
        bias, user = settings.layout.dense
        layout = replace(
            settings.layout,
            dense=(bias, replace(user, names=("unused",))),
            private=("user",),
            order=(*settings.layout.order, "unused"),
        )
        return replace(settings, layout=layout)

    def lie(message):
        if change_settings(message, with_private_user):
            message.content[calls.PRIVATE_RECORD] = record(user=np.eye(3, dtype="f4")[column])

    assert score_in_round_2(site, lie) == pytest.approx(trained_row()[column])


def test_without_a_lie_the_metric_mixes_the_weights(site):
    """This is the control."""
    score = score_in_round_2(site, lie=lambda message: None)
    assert score == pytest.approx(trained_row() @ (USER + SECRET_STEP))


def test_false_names_and_a_further_record_give_the_metrics_of_a_chosen_model(site):
    """The true model goes under another name, and the coordinator's own takes its place."""
    chosen = record(**arrays_of(initial()), user=np.float32([0, 1000, 0]))

    def lie(message):
        if change_settings(message, lambda settings: replace(settings, arrays_key="unused")):
            message.content[f"{calls.APP_RECORDS}arrays"] = chosen

    expected = 1000 * arrays_of(initial())["table"][COMMON_ROW, 1]
    assert score_in_round_2(site, lie) == pytest.approx(expected)


@pytest.mark.parametrize("is_called_private", [False, True])
def test_an_array_that_is_not_called_private_leaves_as_an_increment(is_called_private, site):
    grid = connect(site, guarded(client_app(score_and_step)))
    private = ["user"] if is_called_private else []
    start(site, grid, arrays=initial(user=USER), private=private)
    model = site.model()
    if is_called_private:
        assert "user" not in model
    else:
        np.testing.assert_allclose(model["user"] - USER, SECRET_STEP)
