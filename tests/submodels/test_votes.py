"""What a client votes for, with wrapped names, whole tables and an examples function."""

import numpy as np
import pytest
from flwr.app import ArrayRecord
from torch import nn

from flwr_fsl import FSL, FSLMod, LocalGrid, Privacy
from flwr_fsl.protocol.privacy.calibration import VOTE_UNIT
from flwr_fsl.protocol.privacy.selection import Selection
from flwr_fsl.submodels.describe import describe, inspect, possible_layouts
from tests.apps import arrays_of, client_app, record, reply

pytestmark = pytest.mark.usefixtures("no_pauses")

ITEMS = 200


@pytest.fixture
def votes(monkeypatch):
    cast = []
    fill = Selection.fill

    def watched(selection, main, rows):
        fill(selection, main, rows)
        cast.append(main / VOTE_UNIT)

    monkeypatch.setattr(Selection, "fill", watched)
    return cast


def train(arrays, returned, examples=None, rounds=1, **options):
    count = None if examples is None else lambda *_: examples
    mod = FSLMod(lambda *_: returned, examples=count)
    app = client_app(lambda message, _: reply(message, arrays_of(message), 1), mod)
    strategy = FSL(privacy=Privacy(1e6), fraction_evaluate=0, **options)
    result = strategy.start(LocalGrid(app, 3), arrays, rounds)
    return strategy, arrays_of(result.arrays)


def train_three_arrays(returned, examples=None):
    shapes = {"user": (4, 2), "item": (ITEMS, 2), "bias": (2,)}
    arrays = record(**{name: np.zeros(shape, np.float32) for name, shape in shapes.items()})
    strategy, _ = train(arrays, returned, examples, tables=["item"], private=["user"])
    return strategy


@pytest.mark.parametrize(
    "returned, examples",
    [({}, None), ({}, 1), ({"user": [1]}, None), ({"bias": [[0], []]}, None), ({"user": []}, 1)],
    ids=str,
)
def test_a_table_that_is_used_whole_is_selected_whole(returned, examples, votes, warnings):
    assert train_three_arrays(returned, examples).privacy["rows_selected"] == ITEMS
    assert 0.99 < np.linalg.norm(votes[0]) <= 1
    is_ambiguous = returned == {} and examples is None
    assert any("empty dict" in line for line in warnings) == is_ambiguous


def test_a_client_that_names_only_an_empty_private_array_casts_no_vote(votes):
    train_three_arrays({"user": []})
    assert len(votes) == 3 and not np.any(votes)


@pytest.mark.parametrize("returned", [{}, {"item": [0]}, {"user": [1]}], ids=str)
def test_no_examples_mean_no_vote_whatever_the_rows(returned, votes):
    train_three_arrays(returned, examples=0)
    assert len(votes) == 3 and not np.any(votes)


def tied_model():
    model = nn.ModuleDict({"item": nn.Embedding(ITEMS, 2, padding_idx=0)})
    model["again"] = nn.Embedding(ITEMS, 2)
    model["again"].weight = model["item"].weight
    return model


def prefixed(model, prefix="module."):
    return ArrayRecord({prefix + name: value for name, value in model.state_dict().items()})


@pytest.mark.parametrize(
    "prefix, table", [("module.", "item"), ("net.", "item"), ("net.", "again")]
)
def test_a_padding_row_gets_no_vote_under_another_name(prefix, table, votes):
    model = tied_model()
    name = prefix + table
    _, trained = train(prefixed(model, prefix), {name: [0, 5]}, model=model, tables=[name])
    assert np.flatnonzero(votes[0]).tolist() == [5]
    assert np.array_equal(trained[prefix + "item.weight"], trained[prefix + "again.weight"])


def test_without_privacy_guessed_names_leave_the_layout_as_it_is():
    model = tied_model()
    arguments = (arrays_of(prefixed(model, "net.")), inspect(model), ["net.item"], [], 22)
    layout = possible_layouts(*arguments, with_privacy=False)[0]
    assert layout == describe(*arguments)
    assert layout.tables[0].padding is None and len(layout.shared) == 2


@pytest.mark.parametrize("journal", ["kept", "lost"])
def test_a_run_that_was_stored_without_the_padding_row_and_ties_resumes(journal, tmp_path):
    model = tied_model()
    arrays = prefixed(model)
    returned = {"module.item": [0, 5]}
    options = {"tables": ["module.item"], "directory": tmp_path}
    # Without `model`, a run has the layout that earlier releases gave it with `model` too.
    _, first = train(arrays, returned, rounds=2, callback=lambda report: True, **options)
    if journal == "lost":
        for file in tmp_path.glob("journal*"):
            file.unlink()
        assert not any(tmp_path.rglob("journal*"))
    _, resumed = train(arrays, returned, rounds=1, model=model, resume=True, **options)
    assert not np.array_equal(first["module.item.weight"], first["module.again.weight"])
    for name, array in first.items():
        assert np.array_equal(resumed[name], array)
