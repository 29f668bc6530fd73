"""A run that has a test file is scored on it, and trains as if it had none."""

import csv
import json

import numpy as np
import pytest

from experiments.common import identical, model
from flwr_fsl.cli.main import main
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results import bytes_plot
from flwr_fsl.experiment.results.outputs import Outputs

SMALL = ["runtime=local", "data=file", "clients=3", "rounds=2", "eval_every=1", "model.dim=4"]


def write(path, rows):
    path.write_text("user,item\n" + "".join(f"u{user},i{item}\n" for user, item in rows))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    rng = np.random.default_rng(0)
    rows = [(user, item) for user in range(12) for item in rng.choice(80, 24, replace=False)]
    write(folder / "train.csv", [row for place, row in enumerate(rows) if place % 4])
    write(folder / "test.csv", rows[::4])
    write(folder / "other.csv", [("new", 3), (0, "new"), *rows[:100:4]])
    return folder


def arguments(files, output, *overrides, test="test.csv"):
    data = [f"data.path={files / 'train.csv'}", f"data.test_path={files / test}"]
    return ["run", *SMALL, *data, f"output_dir={output}", *overrides]


@pytest.fixture(scope="module")
def finished(files):
    assert main(arguments(files, files / "run")) == 0
    return Outputs(files / "run")


def test_the_outputs_have_recall_and_ndcg(finished):
    summary = finished.summary()
    for metric in "recall20", "ndcg20":
        for name in "fsl", "fedavg", "most_popular", "round_0":
            assert 0 < summary[name][metric] < 1
        assert summary["fsl"][metric] == pytest.approx(summary["fedavg"][metric], abs=1e-5)
        assert all(metric in row for row in finished.metrics())
    assert summary["fsl"]["hr10"] is None
    assert (summary["test_set"]["users"], summary["test_set"]["interactions"]) == (12, 72)
    assert (finished.path / "accuracy_by_bytes.png").read_bytes().startswith(b"\x89PNG")


def test_the_report_has_them_and_the_picture(finished):
    assert main(["report", str(finished.path)]) == 0
    page = (finished.path / "report.html").read_text()
    recall = finished.summary()["fsl"]["recall20"]
    for text in "Recall@20", f"{recall:.3f}", "Accuracy against bytes sent", "count as misses":
        assert text in page
    assert "HR@10" not in page
    rows = list(csv.DictReader((finished.path / "report.csv").read_text().splitlines()))
    assert float(rows[0]["recall20"]) == recall


def test_the_picture_adds_up_the_bytes_of_all_clients_and_rounds():
    scored = {"recall20": 0.2, "ndcg20": 0.1}
    rows = [
        {"strategy": "fsl", "round": 1, "bytes_per_client": 10},
        {"strategy": "fsl", "round": 2, "bytes_per_client": 30, **scored},
        {"strategy": "fsl", "round": 3, **scored},  # A crash has lost this round's costs.
        {"strategy": "fedavg", "round": 1, "bytes_per_client": 900, **scored},
    ]
    figure = bytes_plot.accuracy_by_bytes(rows, {"clients_per_round": 5})
    curves = {line.get_label(): line.get_xydata().tolist() for line in figure.axes[0].lines}
    assert curves == {"FSL": [[200, 0.2], [300, 0.2]], "FedAvg": [[4500, 0.2]]}
    assert bytes_plot.accuracy_by_bytes(rows[:1], {}) is None


def test_the_model_is_the_same_whichever_test_file_is_given(files, finished, tmp_path, capsys):
    assert main(arguments(files, tmp_path, "strategies=[fsl]", test="other.csv")) == 0
    assert identical(model(tmp_path), model(finished.path))
    other = json.loads((tmp_path / "summary.json").read_text())
    assert other["fsl"]["recall20"] != finished.summary()["fsl"]["recall20"]
    shown = capsys.readouterr().out
    assert "Recall@20  NDCG@20" in shown and "training lacks (1) are left out" in shown


def test_clients_score_the_same_in_pieces(files, tmp_path, monkeypatch):
    monkeypatch.setattr(Settings, "evaluate_piece_rows", 30)
    assert main(arguments(files, tmp_path, "model=neumf", "rounds=1")) == 0
    summary = Outputs(tmp_path).summary()
    # FedAvg sends the table in one piece.
    assert summary["fsl"]["ndcg20"] == pytest.approx(summary["fedavg"]["ndcg20"], abs=1e-5)
    assert summary["fsl"]["ndcg20"] > 0


def test_a_resume_notices_other_data_but_not_a_moved_file(files, finished, capsys):
    resume = ["resume=true"]
    assert main(arguments(files, finished.path, *resume, test="other.csv")) == 2
    assert "data.test_path) has other interactions" in capsys.readouterr().err

    (files / "more.csv").write_text((files / "train.csv").read_text() + "u0,extra\n")
    assert main(arguments(files, finished.path, *resume, f"data.path={files / 'more.csv'}")) == 2
    assert "has other interactions" in capsys.readouterr().err

    (files / "moved.csv").write_text((files / "test.csv").read_text())
    assert main(arguments(files, finished.path, *resume, test="moved.csv")) == 0
    assert "fedavg has already finished" in capsys.readouterr().out
