"""A sweep runs each baseline once, and its report shows what the sweep changes."""

import csv
import re

import pytest

from experiments.common import identical, model
from flwr_fsl.cli.main import main
from flwr_fsl.experiment.comparison import _Comparison
from flwr_fsl.experiment.results import stored_runs, sweep_plot
from flwr_fsl.experiment.results.outputs import Outputs

SMALL = ["runtime=local", "data=synthetic", "data.items=400", "clients=4", "model.dim=7"]


@pytest.fixture
def baselines(monkeypatch):
    """The baselines that have really run, each with its job's number."""
    ran = []
    run_baseline = _Comparison._run_baseline

    def counted(comparison, name, recorder):
        ran.append((name, int(comparison._outputs.path.name)))
        return run_baseline(comparison, name, recorder)

    monkeypatch.setattr(_Comparison, "_run_baseline", counted)
    return ran


def sweep(folder, *overrides):
    assert main(["run", "-m", *SMALL, f"output_dir={folder}", *overrides]) == 0


def test_jobs_share_a_baseline_also_when_they_resume(tmp_path, baselines):
    sweep(tmp_path, "protocol.E=1,2", "rounds=1")
    sweep(tmp_path, "protocol.E=1,2", "rounds=2", "resume=true")
    assert baselines == [("fedavg", 0), ("fedavg", 0)]

    alone = tmp_path / "alone/7"
    assert main(["run", *SMALL, "protocol.E=2", "rounds=2", f"output_dir={alone}"]) == 0
    for strategy in "fsl", "fedavg":
        assert identical(model(tmp_path / "1", strategy), model(alone, strategy))
    shared = Outputs(tmp_path / "1")
    assert shared.summary().keys() == Outputs(alone).summary().keys()
    assert shared.summary()["fedavg"]["ndcg10"] == Outputs(alone).summary()["fedavg"]["ndcg10"]
    assert [row["round"] for row in shared.metrics() if row["strategy"] == "fedavg"] == [1, 2]


def test_a_baseline_runs_again_for_a_key_that_affects_it(tmp_path, baselines):
    swept = ["seed=0,1", "protocol.weighting=examples,per_row"]
    sweep(tmp_path, "strategies=[fedavg,unmasked]", "rounds=1", "eval_every=0", *swept)
    assert [job for name, job in baselines if name == "fedavg"] == [0, 2]
    assert [job for name, job in baselines if name == "unmasked"] == [0, 1, 2, 3]


def test_the_report_shows_what_changes_and_what_is_equal_once(tmp_path):
    sweep(tmp_path, "protocol.E=1,2", "protocol.delta=0,1", "rounds=1")
    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert page.count(">FedAvg</td>") == 1
    assert page.count(">FSL</td>") == 4
    assert re.findall("<h2>Learning curves (.*)</h2>", page) == ["(equal in all 4 runs)"]
    assert re.search(
        r"protocol.E=2 protocol.delta=0.0<.*<td>5</td><td>[\d.]+ kB</td><td>0.0%", page
    )

    with (tmp_path / "report.csv").open() as file:
        first, baseline, *_ = csv.DictReader(file)
    stored = sum(store.stat().st_size for store in tmp_path.glob("0/fsl/databases/*.sqlite"))
    assert stored / 3 < float(first["storage_bytes"]) <= stored
    assert baseline["storage_bytes"] == ""

    keys = ["protocol.E", "protocol.delta"]
    figure = sweep_plot.plot_over("protocol.delta", stored_runs.load_runs(tmp_path), keys)
    lines = {panel.get_title(): panel.lines for panel in figure.axes}
    drawn = [line.get_label().strip() for line in lines["HR@10, 99 negatives"]]
    assert drawn == ["FSL (all settings alike)", "FedAvg", "most popular"]
    assert [list(line.get_ydata()) for line in lines["Databases, N"]] == [[4, 4], [5, 5]]
    assert len(lines) == 6
