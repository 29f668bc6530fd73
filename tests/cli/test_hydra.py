"""What Hydra's own command line takes, ours takes."""

from pathlib import Path

import pytest

from flwr_fsl.cli.main import main
from flwr_fsl.experiment.config import configuration, sweep
from flwr_fsl.experiment.launch import launcher


@pytest.fixture(autouse=True)
def own(tmp_path, monkeypatch):
    """A working directory with a configuration folder, whose name needs quotes."""
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "ann's"
    (folder / "data").mkdir(parents=True)
    (folder / "data/liked.yaml").write_text("defaults: [file]\nmin_rating: 4\n")
    (folder / "experiment").mkdir()
    (folder / "experiment/seeds.yaml").write_text(
        "# @package _global_\nhydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      seed: 1,2\n"
    )
    return str(folder)


def refusal(capsys, *arguments):
    assert main(list(arguments)) == 2
    return capsys.readouterr().err


@pytest.mark.parametrize(
    "name", ["ann's", "a\\b", "ends\\", "a\\'b", "\\\\host", "007", "1e3", "é,=(", "[a]", "true"]
)
def test_a_path_is_taken_as_it_is_typed(name):
    assert configuration.load([f"output_dir={name}"]).output_dir == str(Path(name).absolute())


@pytest.mark.parametrize(
    ("override", "name"),
    [
        ("output_dir='a,b'", "a,b"),
        ("output_dir=day\\=1", "day=1"),
        ("++output_dir=007", "007"),
        ("hydra.run.dir=seed-${seed}", "seed-0"),
    ],
)
def test_a_path_may_be_written_in_hydras_way(override, name):
    assert Path(configuration.load([override]).output_dir).name == name


@pytest.mark.parametrize(
    ("listed", "names"),
    [
        ("café.csv,b.csv", ["café.csv", "b.csv"]),
        ("day=1.csv,007", ["day=1.csv", "007"]),
        ("007,1e3", ["007", "1e3"]),
        ("'a,b',ann's", ["a,b", "ann's"]),
        ("choice(a\\,b,c)", ["a,b", "c"]),
        ("a(1,2).csv,é", ["a(1,2).csv", "é"]),
        ("Müller, A.csv", ["Müller, A.csv"]),
        ("é${oc.select:nothing,x},b", ["éx", "b"]),
        ("one,é.csv", ["one,é.csv"]),
    ],
)
def test_a_sweep_lists_any_paths(listed, names):
    Path("one,é.csv").touch()
    _, jobs = sweep.load_sweep(["data=file", f"data.path={listed}"])
    assert [Path(settings.data.path).name for _, settings in jobs] == names


def test_a_sweep_keeps_a_comma_that_lists_nothing():
    root, [(_, settings)] = sweep.load_sweep(
        ["data=file", "data.path=a", "data.delimiter=,", "output_dir=é,b"]
    )
    assert settings.data.delimiter == ","
    assert root.name == "é,b"


@pytest.mark.parametrize(
    ("command", "jobs"),
    [
        ("run experiment=seeds", "seed=1 seed=2"),
        ("plan experiment=seeds", "seed=1 seed=2"),
        ("run hydra.mode=MULTIRUN rounds=range(1,3)", "rounds=1 rounds=2"),
        ("run -m model=glob(*)", "model=history model=mf model=neumf"),
        ("run -m data=glob([f*,l*]) data.path=r.csv", "data=file data=liked"),
        ("run -m data=file,liked data.path=r.csv", "data=file data=liked"),
    ],
)
def test_a_sweep_has_hydras_jobs(command, jobs, own, capsys):
    assert main([*command.split(), "--show", "--config-dir", own]) == 0
    assert capsys.readouterr().out.split() == jobs.split()


def test_the_command_line_can_turn_a_sweeps_mode_off(own, capsys):
    assert main(["run", "experiment=seeds", "hydra.mode=RUN", "--show", "-cd", own]) == 0
    assert "seed: 0" in capsys.readouterr().out


def test_a_plan_is_made_for_each_job(capsys):
    assert main(["plan", "-m", "data=synthetic", "data.items=200", "protocol.E=1,2"]) == 0
    first, second = capsys.readouterr().out.split("Job 1: protocol.E=2")
    assert "N=4" in first
    assert "N=5" in second


@pytest.mark.parametrize(
    ("command", "advice", "followed"),
    [
        ("plan seed=1,2", "Add -m", "plan seed=1,2 -m"),
        ("audit seed=1,2", "Give just one", "audit seed=1"),
        ("run strategies=fsl,fedavg", "[fsl,fedavg]", "run strategies=[fsl,fedavg]"),
        ("run output_dir=a,b", "\"output_dir='...'\"", "run output_dir='a,b'"),
        ("run data=ml100k data.items=500", "in place of", "run data=synthetic data.items=500"),
        (
            "run -m data=file,synthetic data.path=a",
            "In the job data=synthetic: data.path belongs to another kind of data. Write ++data.",
            "run -m data=file,synthetic ++data.path=a",
        ),
        ("run -m seed=glob(*)", "List the values", "run -m seed=1,2"),
        ("run -m data=file data.path=choice(é,b)", "quote", "run -m data=file data.path='é',b"),
    ],
)
def test_a_refusals_advice_works(command, advice, followed, capsys):
    assert advice in refusal(capsys, *command.split())
    assert main([*followed.split(), "--show"]) == 0


def test_only_an_interrupted_run_is_told_to_resume(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(launcher, "launch", interrupt)
    assert main(["run"]) == 130
    assert f"resume=true output_dir={Path('outputs').absolute()}" in capsys.readouterr().err

    monkeypatch.setattr(configuration, "load", interrupt)
    assert main(["plan"]) == 130
    assert capsys.readouterr().err == "Interrupted.\n"
