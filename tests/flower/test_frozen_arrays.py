"""A resume goes on with the frozen private arrays that its run began with."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from torch import nn

from flwr_fsl import FSL, FSLMod, InputError, LocalGrid
from tests.apps import arrays_of, client_app, partition, reply

FILE = "fsl-frozen.npz"
# This is what the first release with such a file wrote. Never regenerate it.
FORMAT_1 = Path(__file__).with_name("frozen-1.npz")
BACKBONE = "backbone.weight"
FEATURES = "features.weight"


def make_model(items):
    """The table is drawn first, so its length changes all that is drawn after it."""
    torch.manual_seed(0)
    table = nn.Embedding(items, 4)
    backbone = nn.Linear(4, 4, bias=False).requires_grad_(False)
    features = nn.Embedding(items, 2).requires_grad_(False)
    return nn.ModuleDict({"item": table, "backbone": backbone, "features": features})


def weights(items, name):
    return make_model(items).state_dict()[name].numpy()


def run(folder, items, rounds, clients=3):
    """Returns the result's arrays, and those that each client was last given."""
    held = {}

    def train(message, context):
        held[partition(context)] = arrays_of(message)
        return reply(message, arrays_of(message))

    model = make_model(items)
    strategy = FSL(
        model=model,
        private=["backbone", "features"],
        fraction_evaluate=0,
        directory=folder,
        resume=True,
        grow=True,
    )
    app = client_app(train, FSLMod(lambda message, context: {"item": [1]}))
    result = strategy.start(LocalGrid(app, clients), ArrayRecord(model.state_dict()), rounds)
    return arrays_of(result.arrays), held


@pytest.mark.parametrize("loses_journal", [False, True])
def test_old_clients_a_new_one_and_the_result_have_one_backbone(tmp_path, warnings, loses_journal):
    run(tmp_path, items=10, rounds=1)
    if loses_journal:
        (tmp_path / "journal.sqlite").unlink()
    result, held = run(tmp_path, items=14, rounds=2, clients=4)

    assert sorted(held) == [0, 1, 2, 3]
    features = np.vstack([weights(10, FEATURES), weights(14, FEATURES)[10:]])
    for arrays in result, *held.values(), np.load(tmp_path / FILE):
        np.testing.assert_array_equal(arrays[BACKBONE], weights(10, BACKBONE))
        np.testing.assert_array_equal(arrays[FEATURES], features)
    (warning,) = [text for text in warnings if "frozen" in text]
    assert BACKBONE in warning and str(tmp_path / FILE) in warning


def test_without_the_file_a_new_client_gets_another_backbone(tmp_path):
    """This is the control, and also a run of a release that wrote no such file."""
    run(tmp_path, items=10, rounds=1)
    (tmp_path / FILE).unlink()
    _, held = run(tmp_path, items=14, rounds=2, clients=4)
    assert not np.array_equal(held[0][BACKBONE], held[3][BACKBONE])
    np.testing.assert_array_equal(np.load(tmp_path / FILE)[BACKBONE], held[3][BACKBONE])


def test_the_same_weights_raise_no_warning_and_are_not_written_again(tmp_path, warnings):
    run(tmp_path, items=10, rounds=1)
    before = (tmp_path / FILE).stat()
    run(tmp_path, items=10, rounds=2)
    assert not warnings
    assert (tmp_path / FILE).stat().st_ino == before.st_ino


def test_a_new_run_keeps_an_earlier_models_file_aside(tmp_path):
    shutil.copy(FORMAT_1, tmp_path / FILE)
    result, _ = run(tmp_path, items=14, rounds=1)
    np.testing.assert_array_equal(result[BACKBONE], weights(14, BACKBONE))
    (aside,) = tmp_path.glob(f"{FILE}.replaced-*")
    assert aside.read_bytes() == FORMAT_1.read_bytes()


def test_format_1_opens(tmp_path):
    run(tmp_path, items=10, rounds=1)
    shutil.copy(FORMAT_1, tmp_path / FILE)
    result, _ = run(tmp_path, items=10, rounds=2)
    np.testing.assert_array_equal(result[BACKBONE], np.arange(16).reshape(4, 4))


@pytest.mark.parametrize("damage", ["cut", "flipped", "later"])
def test_a_damaged_file_is_refused_and_the_remedy_works(tmp_path, damage):
    expected, _ = run(tmp_path, items=10, rounds=1)
    data = (tmp_path / FILE).read_bytes()
    values = expected[BACKBONE].tobytes()
    damaged = {
        "cut": data[: len(data) // 2],
        "flipped": data.replace(values, values[::-1]),
        "later": data.removesuffix(b"1") + b"2",
    }
    (tmp_path / FILE).write_bytes(damaged[damage])
    with pytest.raises(InputError, match="move it away"):
        run(tmp_path, items=10, rounds=2)

    (tmp_path / FILE).rename(tmp_path / "away")
    result, _ = run(tmp_path, items=10, rounds=2)
    np.testing.assert_array_equal(result[BACKBONE], expected[BACKBONE])
