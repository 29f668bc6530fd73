"""`model=history` and the falling rate, from the command line."""

import json

import numpy as np
import pytest
import torch

from experiments.common import identical, model
from flwr_fsl.cli.main import main
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.recsys.history.training import train

TABLE = "item.weight"
USERS = 24


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    """Each user takes 12 of the 15 items of one of four tastes. The last two are test items."""
    folder = tmp_path_factory.mktemp("tastes")
    rng = np.random.default_rng(0)
    lines = {"train": ["user,item"], "test": ["user,item"]}
    for user in range(USERS):
        items = 15 * (user % 4) + rng.choice(15, 12, replace=False)
        lines["train"] += [f"u{user},i{item}" for item in items[:-2]]
        lines["test"] += [f"u{user},i{item}" for item in items[-2:]]
    for part, rows in lines.items():
        (folder / f"{part}.csv").write_text("\n".join(rows))
    data = ["data=file", f"data.path={folder}/train.csv", f"data.test_path={folder}/test.csv"]
    training = ["model=history", "model.dim=8", "train.max_rows=48", "train.lr_decay=0.5"]
    return [*data, *training, "runtime=local", "strategies=[fsl]", "clients=6", "rounds=4"]


@pytest.fixture(scope="module", autouse=True)
def no_pictures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("flwr_fsl.experiment.comparison._Comparison._draw", lambda *arguments: None)
        yield


def run(path, *overrides):
    assert main(["run", *overrides, f"output_dir={path}"]) == 0
    return json.loads((path / "summary.json").read_text())


def scored_users(path, strategy):
    rows = map(json.loads, (path / "metrics.jsonl").read_text().splitlines())
    return [row.get("scored_users") for row in rows if row["strategy"] == strategy]


@pytest.fixture(scope="module")
def plain(base, tmp_path_factory):
    path = tmp_path_factory.mktemp("plain")
    strategies = "strategies=[fsl,fedavg,unmasked]"
    return path, run(path, *base, strategies, "eval_every=2", "eval_users=10")


def test_every_strategy_learns_the_same_model(plain):
    path, summary = plain
    assert summary["fsl"]["recall20"] > 0.9 > 0.6 > summary["round_0"]["recall20"]
    for name in ("fedavg", "unmasked"):
        np.testing.assert_allclose(model(path, name)[TABLE], model(path, "fsl")[TABLE], atol=1e-4)
    for name in ("fsl", "fedavg", "unmasked"):
        assert scored_users(path, name) == [None, 10, None, USERS]


def test_a_resume_and_own_rows_give_the_same_model(base, plain, tmp_path):
    path, summary = plain
    run(tmp_path, *base, "rounds=2", "train.lr_decay_rounds=4", "protocol.transfer=own_rows")
    resumed = run(tmp_path, *base, "resume=true", "eval_every=2", "eval_users=10")
    assert identical(model(tmp_path, "fsl"), model(path, "fsl"))
    assert resumed["fsl"]["recall20"] == summary["fsl"]["recall20"]
    assert scored_users(tmp_path, "fsl") == [None, USERS, None, USERS]


def test_a_resume_cannot_stretch_the_fall_of_the_rates(base, plain, capsys):
    path, _ = plain
    assert main(["run", *base, f"output_dir={path}", "resume=true", "rounds=6"]) == 2
    assert "train.lr_decay_rounds was 4" in capsys.readouterr().err


def test_a_sealed_model_is_scored_once_its_owner_has_opened_it(base, plain, tmp_path):
    _, summary = plain
    sealed = run(tmp_path, *base, "databases=nodes", "eval_every=2")
    assert sealed["fsl"]["ndcg20"] == summary["fsl"]["ndcg20"]
    assert scored_users(tmp_path, "fsl") == [None, None, None, USERS]


def test_fedavg_takes_its_own_rates_and_leave_one_out_data_its_own_metrics(base, tmp_path):
    own = ["strategies=[fedavg,unmasked]", "fedavg.item_lr=0", "data.test_path=null"]
    summary = run(tmp_path, *base, *own)
    assert summary["fedavg"]["hr10"] == summary["round_0"]["hr10"] < summary["unmasked"]["hr10"]


def exported_scores(exported, history):
    """The manual's formula, on an exported state dict."""
    embeddings = torch.nn.functional.normalize(exported[TABLE][:, :-1])
    biases = exported[TABLE][:, -1]
    known = embeddings[history][biases[history].isfinite()]
    return (known @ embeddings.T / exported["temperature"]).logsumexp(dim=0) + biases


@pytest.mark.parametrize("privacy", [[], ["privacy.epsilon=30", "databases=nodes"]])
def test_recommend_and_export_rank_as_the_run_did(base, privacy, tmp_path, capsys):
    overrides = [*base, *privacy, "rounds=1", "model.rank_temperature=0.1"]
    summary = run(tmp_path, *overrides)
    key = ["--key", str(tmp_path / "fsl/keys/owner.key")] if privacy else []
    assert main(["export", str(tmp_path), "-o", str(tmp_path / "model.pt"), *key]) == 0
    exported = torch.load(tmp_path / "model.pt", weights_only=True)
    dataset = load_dataset(configuration.load(overrides))

    recalls = []
    for user in range(USERS):
        shard = dataset.of_users(np.array([user]))
        scores = exported_scores(exported, shard.history)
        scores[shard.history] = -torch.inf
        best = scores.topk(20).indices.tolist()
        recalls.append(np.isin(shard.targets.items, best).sum() / shard.targets.counts[0])
    assert np.mean(recalls) == pytest.approx(summary["fsl"]["recall20"])

    capsys.readouterr()
    assert main(["recommend", str(tmp_path), "--user", dataset.user_ids[-1], "--top", "20"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]]
    assert listed == [dataset.item_ids[item] for item in best]


def test_with_privacy_clients_and_exports_take_their_biases_from_the_votes(
    base, tmp_path, monkeypatch
):
    used = []

    def watched(table, histories, steps, fixed_biases):
        used.append((histories.rows, fixed_biases))
        return train(table, histories, steps, fixed_biases)

    monkeypatch.setattr("flwr_fsl.recsys.history.training.train", watched)
    run(tmp_path, *base, "privacy.epsilon=30", "rounds=1", "eval_every=0")
    assert main(["export", str(tmp_path), "-o", str(tmp_path / "model.pt")]) == 0
    biases = torch.load(tmp_path / "model.pt", weights_only=True)[TABLE][:, -1].numpy()
    stored = json.loads((tmp_path / "fsl/history.json").read_text())
    from_votes = np.log(np.maximum(stored["votes"], 0.01))
    np.testing.assert_allclose(biases[stored["selected"]], from_votes, atol=1e-6)
    assert len(used) == 6
    assert all(np.array_equal(fixed, biases[rows]) for rows, fixed in used)


@pytest.mark.parametrize("name", ["gowalla", "gowalla_long", "gowalla_private"])
def test_the_gowalla_experiments_have_one_user_a_client_and_own_rows(name):
    settings = configuration.load([f"experiment={name}"])
    assert (settings.data.name, settings.model.name) == ("gowalla", "history")
    assert (settings.clients, settings.protocol.transfer) == (29858, "own_rows")


def test_rates_fall_in_a_straight_line_and_then_stay():
    falling = configuration.load(["train.lr_decay=0.9", "train.item_lr=1", "rounds=4"]).train
    rates = [falling.in_round(round).item_lr for round in range(1, 6)]
    assert rates == pytest.approx([1, 0.7, 0.4, 0.1, 0.1])
    assert falling.in_round(4).user_lr == pytest.approx(0.02)
    steady = configuration.load([]).train
    assert steady.in_round(40) == steady


def test_plan_counts_the_models_rows(base, capsys):
    assert main(["plan", *base, "train.max_rows=null", "privacy.epsilon=8"]) == 0
    assert "protocol.transfer=own_rows" in capsys.readouterr().out


@pytest.mark.parametrize(
    "overrides, remedy",
    [
        ("model=history train.max_rows=3", "use train.max_rows=4"),
        ("model=history model.temperature=0", "model.temperature is invalid"),
        ("model.temperature=0.1", "Add model=history"),
        ("train.lr_decay=1.5", "train.lr_decay is invalid"),
    ],
)
def test_bad_keys_are_refused(overrides, remedy, capsys):
    assert main(["plan", *overrides.split()]) == 2
    assert remedy in capsys.readouterr().err
