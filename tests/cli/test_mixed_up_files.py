"""A file of another run, or one that was left behind, never changes a result in silence."""

import json
import shutil
from pathlib import Path

import pytest

from flwr_fsl import InputError
from flwr_fsl.cli.main import main
from tests.cli.test_recommend import recommend
from tests.experiment.own_files import ITEMS, Shops

RUN_WITH_PRIVACY = Path(__file__).parents[1] / "formats/4/private"

pytestmark = pytest.mark.usefixtures("no_plots")


def export(capsys, source, output, *options):
    """What went to stderr."""
    capsys.readouterr()
    assert main(["export", str(source), "-o", str(output), *map(str, options)]) == 0
    return capsys.readouterr().err


def set_catalogue(shops, items):
    shops.catalogue.write_text("\n".join(items) + "\n")


def copy_of(shops, folder, *names):
    folder.mkdir(exist_ok=True)
    for name in names:
        shutil.copy(shops.path / "run/fsl" / name, folder)
    return folder


def test_another_runs_vectors_and_ids_are_refused(tmp_path, capsys):
    ours = Shops(tmp_path / "ours")
    theirs = Shops(tmp_path / "theirs")
    set_catalogue(theirs, reversed(ITEMS))
    ours.train("rounds=1")
    theirs.train("rounds=1")
    model = tmp_path / "model.pt"
    assert export(capsys, ours.path / "run", model) == ""

    client = [model, "--data", ours.file(0), "--state"]
    recommend(capsys, *client, ours.state(0))
    _, error = recommend(capsys, *client, theirs.state(0), code=2)
    assert "nothing that was trained with this model" in error

    # Both exports have their ids in `model.item_ids.json`.
    export(capsys, theirs.path / "run", tmp_path / "model.v2")
    assert "ids of another export" in recommend(capsys, model, "--history", "a1", code=2)[1]

    model.unlink()
    without_ids = copy_of(ours, tmp_path / "copy", "model.npz")
    assert "an earlier export's" in export(capsys, without_ids, model)


def test_a_damaged_journal_does_not_hinder_an_export(tmp_path, capsys):
    shops = Shops(tmp_path)
    shops.train("rounds=1")
    journal = tmp_path / "run/fsl/journal.sqlite"
    for number, content in enumerate([b"", b"rubbish" * 1000]):
        journal.write_bytes(content)
        model = tmp_path / f"{number}.pt"
        export(capsys, tmp_path / "run", model)
        assert recommend(capsys, model, "--data", shops.file(0), "--state", shops.state(0))[0]


def test_a_history_model_without_its_file_is_not_taken_for_mf_in_silence(tmp_path, capsys):
    shops = Shops(tmp_path)
    shops.train("rounds=1", "model=history")
    copy = copy_of(shops, tmp_path / "copy", "model.npz", "item_ids.json")
    assert "history.json" in export(capsys, copy, tmp_path / "first.pt")
    copy_of(shops, copy, "history.json")
    assert export(capsys, copy, tmp_path / "second.pt") == ""


def test_an_export_with_privacy_misses_its_selection(tmp_path, capsys):
    run = tmp_path / "run"
    shutil.copytree(RUN_WITH_PRIVACY, run)
    owners_key = run / "fsl/keys/owner.key"
    owners_key.chmod(0o600)
    key = ["--key", owners_key]
    assert "selected_rows.json" not in export(capsys, run, tmp_path / "first.pt", *key)
    (run / "fsl/selected_rows.json").unlink()
    assert "selected_rows.json" in export(capsys, run, tmp_path / "second.pt", *key)


def test_a_catalogue_with_none_of_the_runs_items_is_refused_and_changes_nothing(tmp_path):
    shops = Shops(tmp_path)
    shops.train("rounds=1")
    set_catalogue(shops, map(str.upper, ITEMS))
    with pytest.raises(InputError, match=r"none of the run's items.*'A0'.*'a0'"):
        shops.train("rounds=2", "grow=true")
    set_catalogue(shops, ITEMS)
    shops.train("rounds=2")
    assert len(shops.table()) == len(ITEMS)


def test_a_grown_catalogues_run_goes_on_without_its_id_order(tmp_path):
    shops = Shops(tmp_path)
    shops.train("rounds=1")
    set_catalogue(shops, ["new", *reversed(ITEMS)])
    shops.train("rounds=1", "grow=true")
    before = shops.table()

    (tmp_path / "run/id_order.json").unlink()
    set_catalogue(shops, ["newer", *ITEMS])
    shops.train("rounds=1", "grow=true")
    assert json.loads((tmp_path / "run/fsl/item_ids.json").read_text()) == [*ITEMS, "new", "newer"]
    assert (shops.table()[:-1] == before).all()


@pytest.mark.parametrize("model", ["mf", "neumf", "history"])
@pytest.mark.parametrize("spelling", [str.lower, str.upper])
def test_the_coordinator_warns_if_no_client_has_any_of_its_items(model, spelling, tmp_path):
    shops = Shops(tmp_path)
    set_catalogue(shops, map(spelling, ITEMS))
    shops.train("rounds=1", f"model={model}")
    is_warned = any("the model is untrained" in line for line in shops.said)
    assert is_warned == (spelling is str.upper)
