"""Mutations that are checked side by side see only their own change, and keep their order."""

import subprocess
import threading

import pytest

from experiments import mutations
from experiments.protections import Protection

FIRST = Protection("first", "guards.py", "first_guard", "gone", "test_first")
SECOND = Protection("second", "guards.py", "second_guard", "gone", "test_second")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command on a project of one file, with a function in place of pytest."""
    (tmp_path / "flwr_fsl").mkdir()
    (tmp_path / "flwr_fsl/guards.py").write_text("first_guard second_guard")
    (tmp_path / "pyproject.toml").touch()
    monkeypatch.setattr(mutations, "ROOT", tmp_path)
    monkeypatch.setattr(mutations, "_COPIED_FOLDERS", ["flwr_fsl"])
    monkeypatch.setattr(mutations, "PROTECTIONS", [FIRST, SECOND])

    def run(exit_code_of, jobs):
        def fake_pytest(copy, tests):
            code = exit_code_of(copy / "flwr_fsl/guards.py", tests)
            return subprocess.CompletedProcess(tests, code, stdout="", stderr="")

        monkeypatch.setattr(mutations, "pytest", fake_pytest)
        monkeypatch.setattr("sys.argv", ["mutations", f"--jobs={jobs}"])
        return mutations.main(), capsys.readouterr().out.splitlines()

    return run


def test_mutations_run_at_once_in_their_own_copies_and_print_in_order(run):
    all_running = threading.Barrier(3, timeout=30)
    second_is_done = threading.Event()
    seen = {}

    def exit_code_of(file, tests):
        all_running.wait()
        seen[" ".join(tests)] = file.read_text()
        all_running.wait()
        if tests == ["test_first"]:
            assert second_is_done.wait(timeout=30)
            return 1
        if tests == ["test_second"]:
            second_is_done.set()
        return 0

    code, lines = run(exit_code_of, jobs=3)
    assert seen == {
        "test_first test_second": "first_guard second_guard",
        "test_first": "gone second_guard",
        "test_second": "first_guard gone",
    }
    assert lines == ["caught: first", "MISSED: second", "1 of 2 mutations are caught."]
    assert code == 1


@pytest.mark.parametrize("jobs", [1, 2])
def test_the_command_passes_if_every_mutation_is_caught(run, jobs):
    code, lines = run(lambda file, tests: 1 if "gone" in file.read_text() else 0, jobs)
    assert lines == ["caught: first", "caught: second", "2 of 2 mutations are caught."]
    assert code == 0


def test_no_verdict_is_given_if_the_tests_fail_without_a_mutation(run):
    code, lines = run(lambda file, tests: 1, jobs=2)
    assert lines == ["The tests fail before any mutation:", ""]
    assert code == 1


def test_fewer_than_one_job_is_refused(run, capsys):
    with pytest.raises(SystemExit):
        run(lambda file, tests: 0, jobs=0)
    assert "--jobs must be at least 1" in capsys.readouterr().err
