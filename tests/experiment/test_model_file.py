"""`model.npz` holds the model's arrays and nothing else, on every NumPy."""

import zipfile

import numpy as np
import pytest

from flwr_fsl import InputError
from flwr_fsl.experiment.results.outputs import Outputs

TABLE = np.arange(6, dtype=np.float32).reshape(2, 3)


@pytest.mark.parametrize("name", ["item.weight", "file", "allow_pickle", "args", "table.npy"])
@pytest.mark.parametrize("array", [TABLE.T, np.array(False)])
def test_an_array_may_have_any_name(tmp_path, name, array):
    arrays = {"table": TABLE, name: array}
    Outputs(tmp_path).write_model("fsl", arrays)
    np.testing.assert_equal(Outputs(tmp_path).model("fsl"), arrays)
    with np.load(tmp_path / "fsl/model.npz") as plain:
        assert plain.files == list(arrays) and np.array_equal(plain["table"], TABLE)


def test_the_stray_array_of_numpy_2_0_is_dropped(tmp_path):
    np.savez(path := tmp_path / "model.npz", table=TABLE, flag=False)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("allow_pickle.npy", archive.read("flag.npy"))
    with np.load(path) as plain:
        assert "allow_pickle" in plain
    assert list(Outputs(tmp_path).model("")) == ["table", "flag"]


def test_nothing_is_pickled_or_unpickled(tmp_path):
    objects = np.array([{}])
    with pytest.raises(ValueError, match="allow_pickle"):
        Outputs(tmp_path).write_model("", {"table": objects})
    assert not any(tmp_path.iterdir())
    np.savez(tmp_path / "model.npz", table=objects)
    with pytest.raises(InputError, match="allow_pickle"):
        Outputs(tmp_path).model("")
