"""Recommendations from an exported model, and a client's private arrays."""

import numpy as np
import pytest
import torch

from flwr_fsl import FSL, InputError, LocalGrid, private_arrays
from flwr_fsl.cli.main import main
from flwr_fsl.experiment import comparison
from flwr_fsl.experiment.results.exported_model import ExportedModel
from tests.apps import add_one, arrays_of, client_app, initial, reply
from tests.experiment.own_files import ITEMS, Shops, interactions_of


def train_and_export(path, *overrides):
    """Returns the shops. The model is exported to `model.pt` among their files."""
    shops = Shops(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(comparison._Comparison, "_draw", lambda *_: None)
        shops.train("rounds=10", "train.epochs=4", *overrides)
    assert main(["export", str(path / "run"), "-o", str(path / "model.pt")]) == 0
    return shops


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Gives the shops that have trained a model, and trains each model only once."""
    shops_by_model = {}

    def shops_of(model):
        if model not in shops_by_model:
            path = tmp_path_factory.mktemp(model)
            shops_by_model[model] = train_and_export(path, f"model={model}")
        return shops_by_model[model]

    return shops_of


def recommend(capsys, model, *options, code=0):
    """The rows below the table's headings, and what went to stderr."""
    capsys.readouterr()
    assert main(["recommend", str(model), *map(str, options)]) == code
    output = capsys.readouterr()
    return [line.split() for line in output.out.splitlines()[1:]], output.err


@pytest.mark.parametrize("model", ["mf", "neumf", "history"])
def test_a_history_gets_unseen_items_of_its_taste(model, trained, capsys):
    file = trained(model).path / "model.pt"
    for taste in "ab":
        history = [f"{taste}{number}" for number in range(4)]
        rows, notes = recommend(capsys, file, "--history", *history, "zzz", "--top", 3)
        assert [item[0] for item, _ in rows] == [taste] * 3
        assert not {item for item, _ in rows}.intersection(history)
        assert "'zzz'" in notes


@pytest.mark.parametrize("model", ["mf", "neumf", "history"])
def test_a_client_ranks_for_all_its_users_and_for_a_newcomer(model, trained, tmp_path, capsys):
    shops = trained(model)
    rows = [*interactions_of(1), *(("user-1-bnew", f"b{number}", 0) for number in range(4))]
    data = tmp_path / "today.txt"
    data.write_text("".join(f"{item};{user}\n" for user, item, _ in reversed(rows)))
    keys = ["data.user_column=1", "data.item_column=0", "data.header=false"]
    client = [shops.path / "model.pt", "--data", data, "--state", shops.state(1), *keys]

    best, _ = recommend(capsys, *client, "--top", 1)
    assert len(best) == 7
    seen = {(user, item) for user, item, _ in rows}
    for user, item, _ in best:
        assert user.startswith(f"user-1-{item[0]}")
        assert (user, item) not in seen
    user, *first_row = best[2]
    assert recommend(capsys, *client, "--top", 1, "--user", user)[0] == [first_row]


def test_a_clients_scores_are_those_of_its_trained_vectors(trained, capsys):
    shops = trained("mf")
    private = private_arrays(shops.state(0))
    vector = private["user.weight"][private["user.ids"].tolist().index("user-0-b3")]
    client = ["--data", shops.file(0), "--state", shops.state(0), "--user", "user-0-b3"]
    rows, _ = recommend(capsys, shops.path / "model.pt", *client)
    expected = shops.table()[:, :-1] @ vector + shops.table()[:, -1]
    assert len(rows) == 10
    for item, score in rows:
        assert float(score) == pytest.approx(expected[ITEMS.index(item)], abs=1e-3)


def test_items_that_privacy_has_not_selected_come_last(trained, tmp_path, capsys):
    run = trained("mf").path / "run/fsl"
    for name in "model.npz", "item_ids.json":
        (tmp_path / name).write_bytes((run / name).read_bytes())
    (tmp_path / "selected_rows.json").write_text('{"item.weight": [0, 1, 10, 11]}')
    assert main(["export", str(tmp_path), "-o", str(tmp_path / "model.pt")]) == 0
    rows, _ = recommend(capsys, tmp_path / "model.pt", "--history", "a0", "--top", 4)
    assert {item for item, _ in rows[:3]} == {"a1", "b0", "b1"}
    assert rows[3][1] == "-inf"


def test_a_sealed_run_says_how_to_open_it_and_its_export_finds_its_own_vectors(
    trained, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(comparison._Comparison, "_draw", lambda *_: None)
    shops = Shops(tmp_path)
    shops.train("rounds=1")
    (tmp_path / "run").rename(tmp_path / "an-earlier-run")
    shops.configs += [{"partition-id": index} for index in range(3, 7)]
    for config in shops.configs:
        config["num-partitions"] = 7
    shops.train("rounds=1", "databases=nodes")

    monkeypatch.chdir(tmp_path)
    program, *arguments = shops.said[-1].split()
    assert program == "flwr-fsl"
    assert main(arguments) == 0
    rows, _ = recommend(capsys, "model.pt", "--data", shops.file(0), "--state", shops.state(0))
    assert len(rows) == 60
    other_state = trained("mf").state(0)
    _, error = recommend(
        capsys, "model.pt", "--data", shops.file(0), "--state", other_state, code=2
    )
    assert "nothing that was trained with this model" in error


def test_an_export_loads_into_a_module_and_one_without_notes_still_ranks(trained, tmp_path, capsys):
    path = trained("mf").path
    state = torch.load(path / "model.pt", weights_only=True)
    torch.nn.ModuleDict({"item": torch.nn.Embedding(20, 5)}).load_state_dict(state)
    torch.save(dict(state), tmp_path / "old.pt")
    (tmp_path / "old.item_ids.json").write_bytes((path / "model.item_ids.json").read_bytes())
    history = ["--history", "a1", "a2"]
    expected = recommend(capsys, path / "model.pt", *history)
    assert recommend(capsys, tmp_path / "old.pt", *history) == expected


def test_what_cannot_be_ranked_is_refused_with_a_remedy(trained, tmp_path, capsys):
    shops = trained("mf")
    model = shops.path / "model.pt"
    data = ["--data", shops.file(0)]
    ExportedModel({"table": np.zeros((2, 2), np.float32)}).save(tmp_path / "own.pt")
    (tmp_path / "lonely.pt").write_bytes(model.read_bytes())
    refusals = {
        "either --history": [model],
        "none of these items": [model, "--history", "a1,a2"],
        "Give --state": [model, *data],
        "no user 'x'": [model, *data, "--state", shops.state(0), "--user", "x"],
        "no key for a client's file": [model, *data, "data.colour=red"],
        "wrong value": [model, *data, "data.header=perhaps"],
        "Check --data": [model, "--data", tmp_path / "missing.csv"],
        "not an exported model": [shops.file(0), "--history", "a1"],
        "none of the built-in models": [tmp_path / "own.pt", "--history", "a1"],
        "Keep the two files together": [tmp_path / "lonely.pt", "--history", "a1"],
        "Only this run's clients": [shops.path / "run", "--user", "user-0-a0"],
    }
    for remedy, arguments in refusals.items():
        assert remedy in recommend(capsys, *arguments, code=2)[1]


def test_private_arrays_are_read_for_any_app_and_never_from_a_guessed_run(tmp_path):
    def count_rounds(message, context):
        arrays = arrays_of(add_one(message, context))
        arrays["mine"] += 1
        return reply(message, arrays)

    def train(rounds):
        nodes = [{"partition-id": i, "fsl-state": str(tmp_path / str(i))} for i in range(3)]
        strategy = FSL(tables=["table"], private=["mine"], fraction_evaluate=0)
        grid = LocalGrid(client_app(count_rounds), nodes)
        strategy.start(grid, initial(mine=np.zeros(1, np.float32)), rounds)

    folder = tmp_path / "0"
    with pytest.raises(InputError, match="no trained state"):
        private_arrays(tmp_path)
    train(rounds=3)
    assert private_arrays(str(folder))["mine"] == 3
    with pytest.raises(InputError, match="Give one of them as record="):
        private_arrays(folder, record="other")

    (first_run,) = folder.iterdir()
    train(rounds=1)
    with pytest.raises(InputError, match=f"several runs.*{first_run.name} .round-3"):
        private_arrays(folder)
    assert private_arrays(first_run)["mine"] == 3
