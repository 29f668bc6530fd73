"""The launcher follows a deployed run through breaks in its log's stream."""

import json
import os
from pathlib import Path

import pytest

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.launch import deployed_run, flower_cli

CUT = "Successfully started run 7\nfsl| one\nError: connection lost\n"
# This stands in for `flwr`. Each call prints the next of the prepared outputs.
FLWR = """#!/bin/sh
cd "$(dirname "$0")" && echo "$1" >> calls && cat "output-$(grep -c . calls)"
"""


def status(word):
    return json.dumps({"success": True, "runs": [{"status": word}]})


@pytest.fixture
def launch(tmp_path, monkeypatch):
    """Launches a run whose commands give these outputs, and returns what the launcher said."""
    monkeypatch.setattr(deployed_run, "_PAUSE_SECONDS", 0)
    (tmp_path / "flwr").write_text(FLWR)
    (tmp_path / "flwr").chmod(0o755)
    env = {**os.environ, "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}

    def run(*outputs):
        for number, output in enumerate(outputs, start=1):
            (tmp_path / f"output-{number}").write_text(output)
        said = []
        connection = flower_cli.Connection("mine", env, deployed=True)
        flower_cli.flwr_run(Path("app"), connection, options=[], say=said.append, log=[])
        return said

    return run


def test_a_run_is_followed_to_its_end_and_nothing_is_said_twice(launch, tmp_path):
    unreachable = json.dumps({"success": False})
    so_far = "fsl| one\nfsl| two\n"
    whole = f"{so_far}fsl| two\nfsl finished\n"
    said = launch(CUT, unreachable, status("running"), so_far, status("finished:completed"), whole)
    assert said == ["one", "two", "two"]
    assert (tmp_path / "calls").read_text().split() == ["run", "ls", "ls", "log", "ls", "log"]


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ([status("finished:failed"), "fsl| one\nZeroDivisionError\n"], "(?s)run failed.*ZeroDiv"),
        ([status("finished:failed"), "fsl stopped: no quorum\n"], "^no quorum$"),
        ([status("finished:stopped"), "fsl| one\n"], "was stopped"),
        ([], "run 7, which may still be going.*`flwr stop 7 mine`"),
    ],
)
def test_only_a_run_that_failed_is_called_failed(launch, outputs, message):
    with pytest.raises(RunStoppedError, match=message):
        launch(CUT, *outputs)
