"""`docs/paper_round.py`, where the tour of the code starts, runs as it is written."""

import runpy
from pathlib import Path

import pytest

from flwr_fsl.protocol.roles import router

PAGE = str(Path(__file__).parents[2] / "docs/paper_round.py")
STEPS_THAT_SEND = ["Deal", "Answer", "Close", "Route"]


def test_the_page_shows_both_sums_step_by_step_and_ends_with_the_right_model(capsys):
    runpy.run_path(PAGE)
    union, write = capsys.readouterr().out.split("the union [0, 2, 3], and a total of 4 examples")
    for output in union, write:
        steps = [line.partition(":")[0] for line in output.splitlines() if " -> " in line]
        assert list(dict.fromkeys(steps)) == STEPS_THAT_SEND
    assert "The owner reads [[7, 19], [7, 0], [14, 9], [11, 6]]" in write.splitlines()[-1]


def test_the_pages_check_fails_if_the_router_forgets_the_current_rows(monkeypatch, capsys):
    monkeypatch.setattr(router, "_add_current_rows", lambda *_: None)
    with pytest.raises(AssertionError):
        runpy.run_path(PAGE)
    assert "the journal commits them" in capsys.readouterr().out.splitlines()[-1]
