"""`strategies=[unmasked]`, with runtime=local."""

import json

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, MessageType, RecordDict

from experiments.common import identical, model
from flwr_fsl.cli.main import main
from flwr_fsl.experiment import client_app
from flwr_fsl.experiment.baselines import unmasked
from flwr_fsl.experiment.config import configuration
from flwr_fsl.flower.grids import LocalGrid
from tests.cli.test_cli import SMALL, run

ROUNDING = 1e-5


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """Overrides for seven users of unlike sizes on eight clients, so that one has no data."""
    rng = np.random.default_rng(0)
    lines = ["user,item"]
    for user in range(7):
        lines += [f"{user},{item}" for item in rng.choice(40, 4 + 3 * user, replace=False)]
    path = tmp_path_factory.mktemp("data") / "uneven.csv"
    path.write_text("\n".join(lines))
    sizes = ["clients=8", "clients_per_round=6", "rounds=3", "model.dim=4", "train.max_rows=16"]
    return ["runtime=local", "data=file", f"data.path={path}", *sizes]


def distance(first, second):
    return max(np.abs(first[name] - second[name]).max() for name in first)


def losses(path, strategy):
    rows = map(json.loads, (path / "metrics.jsonl").read_text().splitlines())
    return [row["loss"] for row in rows if row["strategy"] == strategy]


@pytest.mark.parametrize(
    ("name", "weighting"),
    [("mf", "examples"), ("mf", "uniform"), ("neumf", "per_row"), ("history", "per_row")],
)
def test_it_gives_fsls_model_and_metrics_up_to_rounding(name, weighting, uneven, tmp_path):
    overrides = [f"model={name}", f"protocol.weighting={weighting}", "server_lr=0.7"]
    summary = run(tmp_path, "strategies=[fsl,unmasked,fedavg]", *overrides, base=uneven)

    assert distance(model(tmp_path, "unmasked"), model(tmp_path, "fsl")) < ROUNDING
    assert losses(tmp_path, "unmasked") == pytest.approx(losses(tmp_path, "fsl"), abs=1e-4)
    assert summary["unmasked"]["ndcg10"] == pytest.approx(summary["fsl"]["ndcg10"], abs=1e-4)
    # As a control, FedAvg's model is the same only with FedAvg's weighting.
    like_fedavg = distance(model(tmp_path, "unmasked"), model(tmp_path, "fedavg")) < ROUNDING
    assert like_fedavg == (weighting == "examples")


def test_it_sends_only_its_rows_and_says_that_it_protects_nothing(tmp_path, capsys):
    rows = 20
    width = 256
    sizes = [f"train.max_rows={rows}", f"model.dim={width - 1}", "rounds=1", "eval_every=0"]
    summary = run(tmp_path, "strategies=[unmasked]", *sizes)
    values_both_ways = 2 * 4 * rows * width
    assert 0.95 < summary["unmasked"]["bytes_per_client"] / values_both_ways < 1.1

    before_training, _, afterwards = capsys.readouterr().out.partition("unmasked round 1/")
    assert "protects nothing" in before_training
    assert "protects nothing" in afterwards
    assert main(["report", str(tmp_path)]) == 0
    assert "protects nothing" in (tmp_path / "report.html").read_text()


def test_like_any_baseline_it_has_no_privacy(tmp_path):
    short = ["strategies=[unmasked]", "rounds=1", "eval_every=0"]
    run(tmp_path / "plain", *short)
    run(tmp_path / "with", *short, "privacy.epsilon=8")
    assert identical(model(tmp_path / "plain", "unmasked"), model(tmp_path / "with", "unmasked"))


def test_it_stops_when_every_update_diverges(tmp_path, capsys):
    diverging = ["strategies=[unmasked]", "train.item_lr=1e30", "train.epochs=9"]
    assert main(["run", *SMALL, *diverging, "train.batch_size=2", f"output_dir={tmp_path}"]) == 1
    assert "NaN or infinity" in capsys.readouterr().err


def test_a_node_with_a_federation_file_does_not_name_its_rows():
    config = client_app.instructions(configuration.load(SMALL), "unmasked")
    config["server-round"] = 1
    content = RecordDict({unmasked.RECORD: ConfigRecord(), "config": config})

    def names_rows(message_type, **node_config):
        grid = LocalGrid(client_app.app, [{"partition-id": 0, **node_config}])
        (node,) = grid.get_node_ids()
        (reply,) = grid.send_and_receive([Message(content, node, message_type)])
        return reply.has_content() and "rows" in reply.content

    for message_type in MessageType.TRAIN, MessageType.QUERY:
        assert names_rows(message_type)
        assert not names_rows(message_type, **{"fsl-federation": "/federation.toml"})
