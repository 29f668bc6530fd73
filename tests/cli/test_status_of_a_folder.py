"""`flwr-fsl status FOLDER` calls no store stale for being further than the journal that it read."""

import shutil

import pytest

from flwr_fsl.cli.main import main
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.storage.shares import ShareStore
from tests.growing import LARGE, SMALL, app_using, run

pytestmark = pytest.mark.usefixtures("no_pauses")

APP = app_using({1: SMALL, 2: SMALL})
# Each is the tables' sizes and the number of rounds of a resume that follows round 1.
RESUMES = {"a round": (SMALL, 2), "a growth": (LARGE, 1)}


@pytest.fixture
def folder(tmp_path):
    run(tmp_path / "fsl", SMALL, rounds=1)
    return RunFolder(tmp_path / "fsl")


def resume(folder, name):
    sizes, rounds = RESUMES[name]
    run(folder.path, sizes, rounds, app=APP)


@pytest.mark.parametrize("name", RESUMES)
def test_an_old_journal_gets_a_remedy_that_works(name, folder, tmp_path, capsys):
    backup = shutil.copy(folder.journal, tmp_path / "backup")
    resume(folder, name)
    shutil.copy(backup, folder.journal)
    capsys.readouterr()
    assert main(["status", str(folder.path)]) == 1
    shown = capsys.readouterr()
    assert "Move that journal away, then resume" in shown.err
    assert "stale" not in shown.out

    folder.journal.unlink()
    resume(folder, name)
    assert main(["status", str(folder.path)]) == 0


def test_a_run_that_goes_on_meanwhile_is_not_called_lost(folder, monkeypatch, capsys):
    verify = ShareStore.verify

    def verify_after_a_round(store, *arguments):
        monkeypatch.setattr(ShareStore, "verify", verify)
        resume(folder, "a round")
        capsys.readouterr()
        return verify(store, *arguments)

    monkeypatch.setattr(ShareStore, "verify", verify_after_a_round)
    assert main(["status", str(folder.path)]) == 1
    shown = capsys.readouterr()
    assert "is in use by a run" in shown.err
    assert "stale" not in shown.out
