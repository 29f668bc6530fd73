"""Differential privacy as the commands show it."""

import json

import numpy as np
import pytest

from experiments.common import model
from experiments.reconstruction import reconstruct
from flwr_fsl.cli.main import main

SMALL = ["data=synthetic", "data.items=400", "data.rows_per_client=20", "clients=60", "model.dim=4"]


@pytest.mark.parametrize("transfer", ["union", "own_rows"])
def test_the_plan_the_summary_and_recommendations_agree(transfer, tmp_path, capsys):
    keys = [
        *SMALL,
        "privacy.epsilon=50",
        f"protocol.transfer={transfer}",
        "train.max_rows=20",
        "rounds=2",
    ]
    assert main(["plan", *keys]) == 0
    planned = capsys.readouterr().out
    run = ["run", *keys, "runtime=local", "strategies=[fsl]", f"output_dir={tmp_path}"]
    assert main(run) == 0 and "accuracy figures are outside" in capsys.readouterr().out
    fsl = json.loads((tmp_path / "summary.json").read_text())["fsl"]
    privacy = fsl["privacy"]
    assert list(privacy) == ["epsilon", "delta", "noise_multiplier", "rows_selected"]
    assert 30 < privacy["epsilon"] < 50 and privacy["delta"] == 1e-5
    assert f"adds {privacy['noise_multiplier']:.2f} times" in planned
    assert abs(int(planned.split("about ")[1].split()[0]) - privacy["rows_selected"]) < 35

    assert main(["recommend", str(tmp_path), "--user", "0", "--top", "400"]) == 0
    items, scores = zip(
        *(line.split() for line in capsys.readouterr().out.splitlines()[1:]), strict=True
    )
    names = np.array(json.loads((tmp_path / "fsl/item_ids.json").read_text()))
    selected = names[json.loads((tmp_path / "fsl/selected_rows.json").read_text())["item.weight"]]
    flags = np.isin(items, selected).tolist()
    assert flags == sorted(flags, reverse=True) == [score != "-inf" for score in scores]

    assert main([*run, "rounds=9", "resume=true"]) == 2
    assert "privacy.epsilon=50" in capsys.readouterr().err


@pytest.mark.parametrize(
    "keys, text",
    [
        (["data.items=100000"], "can group them into its history"),
        (["privacy.epsilon=1"], "will drown"),
    ],
)
def test_the_plan_warns(keys, text, capsys):
    assert main(["plan", *SMALL, *keys]) == 0 and text in capsys.readouterr().out
    assert (
        main(["plan", *SMALL, "privacy.epsilon=10000"]) == 0 and text not in capsys.readouterr().out
    )


def test_server_lr_means_the_same_to_fedavg(tmp_path):
    keys = [*SMALL, "clients=3", "rounds=2", "eval_every=0", "runtime=local"]
    models = []
    for rate in 1, 3:
        assert main(["run", *keys, f"server_lr={rate}", f"output_dir={tmp_path / str(rate)}"]) == 0
        ours, theirs = (
            model(tmp_path / str(rate), name)["item.weight"] for name in ("fsl", "fedavg")
        )
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
        models.append(ours)
    assert np.abs(models[0] - models[1]).max() > 0.01


@pytest.mark.parametrize("epsilon", ["null", 8])
def test_the_model_gives_histories_away_unless_it_is_private(
    epsilon, tmp_path, monkeypatch, run_in_process
):
    monkeypatch.setattr("experiments.reconstruction.run", run_in_process)
    rng, path = np.random.default_rng(0), tmp_path / "lists.txt"
    lines = (
        " ".join(map(str, [user, *rng.choice(9000, 12 + user % 9, False)])) for user in range(40)
    )
    path.write_text("\n".join(lines))
    keys = "data=file", f"data.path={path}", "clients=40", f"privacy.epsilon={epsilon}"
    found = reconstruct(tmp_path / "run", *keys)
    assert found.users >= 20 if epsilon == "null" else found.users == 0
