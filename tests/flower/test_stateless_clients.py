"""A client that has no state writes no state, and one that has lost its state is still noticed."""

import shutil

import pytest
from flwr.app import ConfigRecord, RecordDict

from flwr_fsl import FSL, LocalGrid
from flwr_fsl.errors import InputError
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.node.private_state import PrivateState
from tests.apps import add_one, after_add_one, assert_close, client_app, initial


def run(path, rounds):
    strategy = FSL(tables=["table"], fraction_evaluate=0, resume=True, directory=path)
    return strategy.start(LocalGrid(client_app(add_one), 4), initial(), rounds)


def some_state():
    return RecordDict({"mine": ConfigRecord({"steps": 1})})


def test_a_stateless_client_keeps_one_empty_note_and_resumes(tmp_path, warnings):
    run(tmp_path, 2)
    assert_close(run(tmp_path, 3).arrays, after_add_one(3, range(4)))
    files = [path for path in RunFolder(tmp_path).client(1).rglob("*") if path.is_file()]
    assert [(file.name, file.stat().st_size) for file in files] == [("empty-through-3", 0)]
    assert not warnings


def test_a_client_without_its_note_is_not_taken_for_stateless(tmp_path, warnings):
    run(tmp_path, 2)
    shutil.rmtree(RunFolder(tmp_path).client(1))
    run(tmp_path, 3)
    assert any("client-1" in text and "missing" in text for text in warnings)


def test_an_old_note_does_not_stand_for_a_later_round(tmp_path):
    PrivateState(tmp_path, "model", "first").save(2, RecordDict())
    resumed = PrivateState(tmp_path, "model", "second")
    assert resumed.resume(committed=5, trained=2) == RecordDict()
    with pytest.raises(InputError, match="round 4 is missing"):
        resumed.resume(committed=5, trained=4)


@pytest.mark.parametrize(
    ("session", "committed", "trained", "has_state"),
    [("first", 3, 2, True), ("second", 3, 2, False), ("second", 4, 4, True)],
    ids=["restart", "resume before the commit", "resume after the commit"],
)
def test_a_first_state_takes_over_from_the_note(tmp_path, session, committed, trained, has_state):
    saved = PrivateState(tmp_path, "model", "first")
    saved.save(2, RecordDict())
    saved.save(4, some_state())
    assert saved.empty_through() == 0
    state = PrivateState(tmp_path, "model", session).resume(committed, trained)
    assert state == (some_state() if has_state else RecordDict())
