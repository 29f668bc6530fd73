"""With privacy, a short step arrives whole, and a vote has the sensitivity that is assumed."""

import ast
import re

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord

from flwr_fsl import FSL, FSLMod, InputError, LocalGrid, Privacy
from flwr_fsl.protocol.privacy.calibration import VOTE_UNIT
from flwr_fsl.protocol.privacy.selection import Selection
from tests.apps import arrays_of, client_app, partition, record, reply

pytestmark = pytest.mark.usefixtures("no_pauses")

SERVER_LR = 0.003  # Three clients then round as finely as a thousand do.
NOISE = 0.004  # This is eight standard deviations of the noise along a step.
COARSE = "too coarse for privacy.clip"


def arriving(clip, length=0.989, more=None, rounds=1, **options):
    """The part of a step over 50,000 values that reaches the model, with next to no noise."""
    step = np.random.default_rng(0).normal(size=50_000)
    step = (length * clip * step / np.linalg.norm(step)).astype(np.float32)

    def train(message, context):
        arrays = arrays_of(message)
        return reply(message, arrays | {"w": arrays["w"] + step})

    privacy = Privacy(1e6, clip=clip)
    strategy = FSL(privacy=privacy, server_lr=SERVER_LR, fraction_evaluate=0, **options)
    initial = record(w=np.zeros_like(step), **(more or {}))
    result = strategy.start(LocalGrid(client_app(train, FSLMod()), 3), initial, rounds)
    return arrays_of(result.arrays)["w"] @ step / (step @ step) / SERVER_LR


def advised_bits(text):
    return ast.literal_eval(re.search(r"fraction_bits=(\d+|\{.*\})", text)[1])


@pytest.mark.parametrize(
    "clip, more", [(0.02, None), (0.25, None), (0.25, {"large": np.float32([40])})], ids=str
)
def test_a_short_step_arrives_whole_or_the_run_names_bits_that_work(clip, more, warnings):
    shrunk = arriving(clip, more=more)
    (warning,) = warnings
    assert COARSE in warning and (clip > 0.1 or shrunk < 0.5)
    options = {"more": more, "fraction_bits": advised_bits(warning)}
    assert arriving(clip, **options) == pytest.approx(1, abs=NOISE)
    assert arriving(clip, length=1, **options) > 0.99
    assert warnings == [warning]


def test_without_room_for_more_bits_the_advice_is_a_larger_clip(warnings):
    more = {"large": np.float32([100])}
    arriving(0.02, more=more)
    (warning,) = warnings
    factor = int(re.search(r"Multiply privacy.clip or server_lr by (\d+)", warning)[1])
    assert arriving(0.02 * factor, more=more) == pytest.approx(1, abs=NOISE)
    assert warnings == [warning]


def test_a_refusal_names_bits_that_need_no_warning(warnings):
    with pytest.raises(InputError, match="lost in the precision") as caught:
        arriving(1, fraction_bits=10)
    bits = advised_bits(str(caught.value))
    assert arriving(1, fraction_bits=bits) == pytest.approx(1, abs=NOISE) and not warnings


def test_a_coarse_run_can_still_be_resumed(tmp_path, warnings):
    first = arriving(0.02, directory=tmp_path)
    assert arriving(0.02, rounds=2, directory=tmp_path, resume=True) > 1.5 * first
    assert sum(COARSE in line for line in warnings) == 2


@pytest.mark.parametrize(
    "voted, options, warned",
    [
        (10, {}, False),
        (3000, {}, True),
        (3000, {"transfer": "own_rows", "max_rows": 10}, False),
    ],
    ids=["few selected", "many selected", "max_rows"],
)
def test_only_the_rows_that_a_client_can_train_count(voted, options, warned, warnings):
    def rows(message, context):
        is_vote = message.content["config"]["server-round"] == 0
        return {"table": range(voted if is_vote else 10)}

    app = client_app(lambda message, _: reply(message, arrays_of(message)), FSLMod(rows))
    options = options | {"privacy": Privacy(1e6, clip=0.25), "server_lr": SERVER_LR}
    strategy = FSL(tables=["table"], fraction_evaluate=0, **options)
    strategy.start(LocalGrid(app, 3), record(table=np.zeros((4000, 32), np.float32)), 1)
    assert any(COARSE in line for line in warnings) == warned


ITEMS = list(range(100, 200))
# What client 0's rows function returns with its data, and with none.
ROWS_FUNCTIONS = {
    "padding": ({"a": ITEMS, "b": [7]}, {"a": [], "b": []}),
    "padded data": ({"a": ITEMS, "b": [7]}, {"a": [0], "b": [3]}),
    "always an empty dict": ({}, {}),
    "a table always left out": ({"a": ITEMS}, {"a": []}),
    "a table left out with no data": ({"a": [5], "b": [7]}, {"a": []}),
    "no function": (None, None),
}


def first_clients_vote(returned, monkeypatch):
    votes = []
    voters = []
    fill = Selection.fill

    def watched(selection, main, rows):
        fill(selection, main, rows)
        votes.append(main / VOTE_UNIT)

    def rows(message, context):
        voters.append(partition(context))
        return returned if partition(context) == 0 else {"a": [1], "b": [2]}

    model = torch.nn.ModuleDict(
        {"a": torch.nn.Embedding(500, 2, padding_idx=0), "b": torch.nn.Embedding(90, 2, 3)}
    )
    mod = FSLMod() if returned is None else FSLMod(rows)
    app = client_app(lambda message, _: reply(message, arrays_of(message)), mod)
    strategy = FSL(model=model, privacy=Privacy(8), fraction_evaluate=0)
    with monkeypatch.context() as patch:
        patch.setattr(Selection, "fill", watched)
        strategy.start(LocalGrid(app, 3), ArrayRecord(model.state_dict()), 1)
    return votes[voters.index(0) if voters else 0]


@pytest.mark.parametrize("case", ROWS_FUNCTIONS)
def test_a_vote_is_within_one_of_the_vote_with_no_data(case, monkeypatch):
    some, none = (first_clients_vote(returned, monkeypatch) for returned in ROWS_FUNCTIONS[case])
    assert 0.99 < np.linalg.norm(some) <= 1
    assert np.linalg.norm(some - none) <= 1
    assert some[0] == some[503] == 0
