"""`flwr-fsl run resume=true grow=true`, with data that has changed."""

import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest

from experiments.common import identical, model
from flwr_fsl import private_arrays
from flwr_fsl.cli.main import main
from flwr_fsl.experiment import partition_data
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.data import dataset_as_read, load_dataset
from flwr_fsl.recsys.renumbering import renumbered
from tests.experiment.own_files import ITEMS, Shops, interactions_of
from tests.test_formats import FORMATS, PRIVATE, SETTINGS

LOCAL = ["runtime=local", "strategies=[fsl]", "clients=3", "model.dim=2", "data=file"]
LOCAL += ["data.path=ratings.csv", "output_dir=run", "resume=true"]

# These are lines of a user, an item and a time.
OLD = [f"u{user},i{(3 * user + step**2) % 11},{step}" for user in range(6) for step in range(4)]
NEW = ["v0,j0,0", "v0,i3,1", "v0,j1,2", "u1,j1,-1", "v1,j0,0", "v1,i2,1"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(lines, heading="user,item,time", name="ratings.csv"):
    Path(name).write_text("\n".join([heading, *lines]) + "\n")


def shuffled(lines):
    return random.Random(0).sample(lines, len(lines))


def run(*overrides):
    return main(["run", *LOCAL, *overrides])


def item_ids(folder="run"):
    return json.loads(Path(folder, "fsl/item_ids.json").read_text())


def assert_has_grown(before, after, by):
    """The tables have gained so many rows, and nothing that was there has changed."""
    assert len(after["item.weight"]) == len(before["item.weight"]) + by
    assert identical({name: after[name][: len(array)] for name, array in before.items()}, before)


@pytest.mark.parametrize("name", ["neumf", "history"])
def test_an_id_keeps_its_row_whatever_the_order_of_the_new_file(name, capsys):
    write(OLD)
    assert run(f"model={name}", "rounds=1") == 0
    before = model(Path("run"))
    ids = item_ids()
    shutil.copytree("run", "appended")

    write([*NEW, *shuffled(OLD)])
    assert run(f"model={name}", "rounds=1") == 2
    assert (
        "item.weight has 11 rows, and the data 13 items. Add grow=true" in capsys.readouterr().err
    )
    assert run(f"model={name}", "rounds=1", "grow=true") == 0
    assert item_ids() == [*ids, "j0", "j1"]
    assert_has_grown(before, model(Path("run")), by=2)

    # A later resume needs no `grow`. It trains as if the new lines stood at the old file's end.
    assert run(f"model={name}", "rounds=2") == 0
    write([*OLD, *NEW], name="appended.csv")
    appended = ["output_dir=appended", "data.path=appended.csv", "grow=true"]
    assert run(f"model={name}", "rounds=2", *appended) == 0
    assert identical(model(Path("run")), model(Path("appended")))

    shutil.move("run", "moved")
    for user in "u1", "v1":
        assert main(["recommend", "--user", user, "moved"]) == 0


def test_earlier_rounds_keep_their_share_of_the_table():
    write(OLD)
    assert run("rounds=1") == 0
    before = Path("run/metrics.jsonl").read_text()
    write([*OLD, *NEW])
    assert run("rounds=2", "grow=true") == 0
    first_round = Path("run/metrics.jsonl").read_text().splitlines()[0]
    assert json.loads(first_round)["union_fraction"] == json.loads(before)["union_fraction"]


@pytest.mark.parametrize("name", ["mf", "history"])
def test_ids_that_the_new_file_lacks_keep_their_places(name, capsys):
    write(OLD)
    assert run(f"model={name}", "rounds=1") == 0
    ids = item_ids()
    # Client 2 loses both its users, and client 0 its first.
    kept = [line for line in OLD if not line.startswith(("u0", "u2", "u5")) and ",i9," not in line]
    write([*NEW, *kept])
    assert run(f"model={name}", "rounds=2", "grow=true", "strategies=[fsl,fedavg]") == 0
    assert "lacks 3 of the run's users" in capsys.readouterr().out
    assert item_ids() == [*ids, "j0", "j1"]
    assert item_ids() == json.loads(Path("run/fedavg/item_ids.json").read_text())
    assert main(["recommend", "--user", "u3", "run"]) == 0


def test_a_user_keeps_their_client_and_vector(capsys):
    write(OLD)
    assert run("rounds=1") == 0
    before = private_arrays("run/fsl/clients/0")["user.weight"]
    write([*NEW, *(line for line in shuffled(OLD) if not line.startswith("u0"))])
    assert run("rounds=1", "grow=true") == 0
    assert main(["recommend", "--user", "v0", "run"]) == 2
    assert "has not trained since" in capsys.readouterr().err

    assert run("rounds=2") == 0
    after = private_arrays("run/fsl/clients/0")["user.weight"]
    # Client 0 has u0, who has no data now, then u3, and now also v0.
    assert len(after) == 3
    np.testing.assert_array_equal(after[0], before[0])
    assert not np.array_equal(after[1], before[1])


def test_a_client_without_the_runs_ids_does_not_train(monkeypatch, no_pauses):
    write(OLD)
    assert run("rounds=1") == 0
    write([*NEW, *OLD])
    with monkeypatch.context() as patch:
        patch.setattr(partition_data.id_file, "order_digest", lambda settings: "")
        assert run("rounds=2", "grow=true") != 0
    assert run("rounds=2", "grow=true") == 0


def test_renumbering_keeps_every_users_items_and_targets():
    write(OLD)
    write(["u1,i0,9", "u4,i9,9", "u4,i0,9"], name="test.csv")
    dataset = dataset_as_read(configuration.load([*LOCAL, "data.test_path=test.csv"]))
    other = renumbered(dataset, users=["u4", "gone"], items=["i9", "gone", "i2"])

    def by_ids(data, offsets, items):
        owners = np.repeat(data.user_ids, np.diff(offsets))
        return {(user, data.item_ids[item]) for user, item in zip(owners, items, strict=True)}

    assert other.user_ids[:3] == ["u4", "gone", "u0"]
    assert by_ids(other, other.offsets, other.history) == by_ids(
        dataset, dataset.offsets, dataset.history
    )
    targets = by_ids(other, other.targets.offsets, other.targets.items)
    assert targets == {("u1", "i0"), ("u4", "i9"), ("u4", "i0")}
    assert other.targets.counts[:4].tolist() == [2, 0, 0, 1]


def test_a_longer_catalogue_in_any_order(tmp_path):
    shops = Shops(tmp_path / "shops")
    shops.train("rounds=1")
    before = shops.outputs.model("fsl")
    shops.catalogue.write_text("\n".join(["new", *shuffled(ITEMS[1:])]) + "\n")
    shops.train("rounds=1", "grow=true")
    assert item_ids(shops.path / "run") == [*ITEMS, "new"]
    assert_has_grown(before, shops.outputs.model("fsl"), by=1)

    # Every user chooses the new item, so the clients must raise the bias of its row most.
    for client in range(3):
        rows = interactions_of(client)
        shops.write(client, [*rows, *{(user, "new", -1) for user, _, _ in rows}])
    biases = shops.table()[:, -1]
    shops.train("rounds=2")
    assert np.argmax(shops.table()[:, -1] - biases) == len(ITEMS)


def copy_of_release(release):
    """Returns the lines of its data file."""
    shutil.copytree(FORMATS / release, Path.cwd(), dirs_exist_ok=True)
    for key in Path.cwd().rglob("*.key"):
        key.chmod(0o600)
    return Path("ratings.csv").read_text().splitlines()[1:]


NEW_PAIRS = [line.rpartition(",")[0] for line in NEW]


@pytest.mark.parametrize("release", sorted(path.name for path in FORMATS.glob("*")))
def test_a_run_of_each_release_grows(release):
    old = copy_of_release(release)
    before = model(Path("run"))
    command = ["run", *SETTINGS, "output_dir=run", "resume=true"]
    write([*old, *NEW_PAIRS], heading="user,item")
    assert main([*command, "rounds=2", "grow=true"]) == 0
    assert_has_grown(before, model(Path("run")), by=2)

    Path("run/fsl/databases/database-1.sqlite").unlink()
    write(["v2,j2", "v2,i0", *NEW_PAIRS, *old], heading="user,item")
    assert main([*command, "rounds=3", "grow=true"]) == 0
    assert item_ids()[-3:] == ["j0", "j1", "j2"]
    for other_command in ["status"], ["report"], ["recommend", "--user", "v2"]:
        assert main([*other_command, "run"]) == 0


def test_an_earlier_releases_stores_need_their_old_size_to_rebuild_a_journal(capsys):
    old = copy_of_release("1")
    Path("run/fsl/journal.sqlite").unlink()
    write([*old, *NEW_PAIRS], heading="user,item", name="new.csv")
    command = ["run", *SETTINGS, "rounds=2", "output_dir=run", "resume=true"]
    grow = [*command, "data.path=new.csv", "grow=true"]
    assert main(grow) == 2
    assert "lost its journal. Resume it once with the earlier file" in capsys.readouterr().err
    assert main(command) == 0
    # The stores have now recorded their size.
    Path("run/fsl/journal.sqlite").unlink()
    assert main(grow) == 0


def test_an_earlier_releases_run_needs_its_old_file_once_if_the_new_is_in_another_order(capsys):
    old = copy_of_release("3")
    shutil.copytree("run", "other")
    command = ["run", *SETTINGS, "rounds=2", "resume=true"]
    write(shuffled([*old, *NEW_PAIRS]), heading="user,item", name="new.csv")
    assert main([*command, "output_dir=other", "data.path=new.csv", "grow=true"]) == 0

    shutil.move("ratings.csv", "old.csv")
    grow = [*command, "output_dir=run", "data.path=new.csv", "grow=true"]
    assert main(grow) == 2
    assert "Resume it once with the earlier file" in capsys.readouterr().err
    assert main([*command, "output_dir=run", "data.path=old.csv"]) == 0
    assert main(grow) == 0
    assert identical(model(Path("run")), model(Path("other")))
    users = load_dataset(configuration.load(grow[1:])).user_ids
    assert users[:6] == [f"u{user}" for user in range(6)]


@pytest.mark.parametrize("release", sorted(path.parent.name for path in FORMATS.glob("*/private")))
def test_a_run_of_each_release_with_privacy_grows_on_servers(release, capsys):
    old = copy_of_release(release)
    selected = Path("private/fsl/selected_rows.json").read_text()
    write([*old, *NEW_PAIRS], heading="user,item")
    assert main(["run", *PRIVATE, "rounds=3", "resume=true", "grow=true"]) == 0
    assert "are not selected" in capsys.readouterr().out
    assert len(model(Path("private"))["item.weight"]) == 13
    assert Path("private/fsl/selected_rows.json").read_text() == selected
