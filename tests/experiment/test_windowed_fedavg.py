"""FedAvg in windows, which large rounds use, beside Flower's own."""

import pytest
from flwr.app import Error, Message

from experiments.common import identical, model
from flwr_fsl.experiment.baselines import windowed_fedavg
from flwr_fsl.flower.grids import LocalGrid
from tests.cli.test_cli import run

FEDAVG = ["strategies=[fedavg]", "clients=7", "rounds=2", "eval_every=0", "server_lr=0.5"]
TWO_MODELS_BYTES = 30_000


def run_both(path, monkeypatch):
    """Flower's model and ours, after a check that ours had at most two windows under way."""
    whole = run(path / "whole", *FEDAVG)["fedavg"]
    monkeypatch.setattr(windowed_fedavg, "MOST_HELD_BYTES", 0)
    monkeypatch.setattr(windowed_fedavg, "WINDOW_BYTES", TWO_MODELS_BYTES)
    held = []
    pull = LocalGrid.pull_messages

    def counting(grid, message_ids):
        held.append(sum("metrics" in r.content for r in grid._replies.values() if r.has_content()))
        return pull(grid, message_ids)

    monkeypatch.setattr(LocalGrid, "pull_messages", counting)
    windowed = run(path / "windowed", *FEDAVG)["fedavg"]
    assert max(held) == 4
    assert windowed["bytes_per_client"] == pytest.approx(whole["bytes_per_client"], rel=0.01)
    return model(path / "whole", "fedavg"), model(path / "windowed", "fedavg")


def test_it_gives_flowers_model_bit_for_bit(tmp_path, monkeypatch):
    assert identical(*run_both(tmp_path, monkeypatch))


def test_a_client_that_fails_is_left_out_of_the_average(tmp_path, monkeypatch, capsys):
    deliver = LocalGrid.deliver

    def failing(grid, message):
        partition = grid.contexts[message.metadata.dst_node_id].node_config["partition-id"]
        if partition == 6 and "arrays" in message.content:
            return Message(Error(1, "on purpose"), reply_to=message)
        return deliver(grid, message)

    monkeypatch.setattr(LocalGrid, "deliver", failing)
    whole, windowed = run_both(tmp_path, monkeypatch)
    assert windowed["item.weight"] == pytest.approx(whole["item.weight"], abs=1e-6)
    assert capsys.readouterr().out.count("leaves out a client: on purpose") == 4
