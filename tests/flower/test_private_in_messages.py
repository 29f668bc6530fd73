"""What the log, a refused resume and an export say about private arrays."""

import logging

import numpy as np
import pytest

from flwr_fsl import FSL, InputError, LocalGrid
from flwr_fsl.cli.main import main
from flwr_fsl.submodels.listing import by_module
from tests.apps import client_app, initial

pytestmark = pytest.mark.usefixtures("no_pauses")

# These have 20 values in all, in 80 bytes.
BACKBONE = {f"backbone.{layer}.weight": np.float32([1, 2]) for layer in range(10)}


def train(private, rounds=1, nodes=4, **options):
    strategy = FSL(tables=["table"], private=private, fraction_evaluate=0, **options)
    return strategy.start(LocalGrid(client_app(), nodes), initial(**BACKBONE), rounds)


@pytest.fixture
def lines(caplog, monkeypatch):
    """A function that gives the lines of the log which have some text."""
    caplog.set_level(logging.INFO, "flwr.fsl")
    logger = logging.getLogger("flwr.fsl")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", value=False)
    return lambda text: [line for line in caplog.messages if text in line]


def test_the_traffic_line_says_what_each_figure_has_of_the_private_arrays(lines):
    train(private=[])
    train(private=["backbone"], rounds=2)
    all_shared, first, second = lines("Traffic:")
    assert "about 464 " in all_shared
    assert "private" not in all_shared
    for line in (first, second):
        assert "about 304 " in line
        assert "leaves out the private arrays, and is 464 with them" in line
    assert "their initial values to 4 of the clients" in first
    assert "initial values" not in second


def test_the_log_groups_many_arrays_by_module(lines):
    train(private=[])
    train(private=["backbone"])
    assert lines("travel whole: bias, backbone (10 arrays)")
    assert lines("on each client: backbone (10 arrays)")


def test_a_wrapper_of_the_whole_model_is_not_taken_for_its_only_module():
    names = [f"net.{name}" for name in [*BACKBONE, "head.weight", "head.bias", "scale"]]
    assert by_module(names, names) == "net.backbone (10 arrays), net.head (2 arrays), net.scale"


@pytest.mark.parametrize(
    ("before", "now", "cause"),
    [
        ([], ["backbone"], "22 values .* 2 now; the likely cause is that private names more"),
        (["backbone"], [], "2 values .* 22 now; backbone has just .* is new or was private"),
    ],
)
def test_a_resume_with_another_private_is_told_so(tmp_path, before, now, cause):
    train(before, directory=tmp_path)
    with pytest.raises(InputError, match=cause):
        train(now, rounds=2, directory=tmp_path, resume=True)


@pytest.mark.parametrize("private", [["backbone"], []], ids=str)
def test_an_export_names_the_private_arrays_that_it_lacks(tmp_path, capsys, private):
    train(private, nodes=8, directory=tmp_path, databases="nodes")
    options = ["-o", str(tmp_path / "model.pt"), "--key", str(tmp_path / "keys/owner.key")]
    assert main(["export", str(tmp_path / "model.sealed"), *options]) == 0
    notice = "It lacks the private arrays, which stay on each client: backbone (10 arrays)."
    assert (notice in capsys.readouterr().out) == bool(private)
