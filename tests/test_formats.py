"""What earlier releases stored must keep opening. Never regenerate a folder in tests/formats.

`python -m tests.test_formats <folder>` writes the present formats, for a release that changes one.
Its keys protect nothing but this toy model.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.common import identical, model
from flwr_fsl import FSL, FSLMod, open_sealed, private_arrays
from flwr_fsl.cli.main import main
from flwr_fsl.experiment.results.history_file import HistoryFile
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.pinned_transfer import PinnedTransfer
from flwr_fsl.flower.grids import LocalGrid
from tests.apps import arrays_of, assert_close, client_app, record, reply
from tests.experiment.own_files import ITEMS, Shops

FORMATS = Path(__file__).parent / "formats"
SETTINGS = [
    "runtime=local",
    "strategies=[fsl]",
    "databases=nodes",
    "clients=3",
    "model=neumf",
    "model.dim=2",
    "protocol.delta=1/2",
    "data=file",
    "data.path=ratings.csv",
]

# From format 2 on.
PRIVATE = [*SETTINGS, "databases=servers", "privacy.epsilon=8", "output_dir=private"]

# From format 3 on. Its table is large enough for a vote.
HISTORY = [
    "runtime=local",
    "strategies=[fsl]",
    "clients=3",
    "model=history",
    "model.dim=2",
    "data=synthetic",
    "data.items=60",
    "data.rows_per_client=8",
    "privacy.epsilon=8",
    "rounds=1",
    "output_dir=history",
]


def shops_in(folder):
    """From format 4 on. Client 0 has so many users that their vectors get a file of their own."""
    shops = Shops(folder.absolute())
    shops.write(0, [(user, ITEMS[user % 10], 0) for user in range(1100)])
    return shops


def write_grown_shops():
    shops = shops_in(Path("shops"))
    shops.train("rounds=1")
    shops.catalogue.write_text("\n".join(["new", *ITEMS]) + "\n")
    shops.train("rounds=2", "grow=true")
    main(["export", "shops/run", "-o", "shops/model.pt"])
    # The tests make these again.
    for data in Path("shops").glob("*.csv"):
        data.unlink()


def write(folder):
    folder.mkdir(parents=True)
    rows = (f"u{user},i{(3 * user + step * step) % 11}" for user in range(6) for step in range(4))
    (folder / "ratings.csv").write_text("user,item\n" + "\n".join(rows) + "\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        main(["run", *SETTINGS, "rounds=1", "output_dir=run"])
        # A database gets a new key, so that the federation file has a former one.
        for suffix in "key", "pub":
            Path(f"run/fsl/keys/database-2.{suffix}").unlink()
        main(["run", *SETTINGS, "rounds=2", "output_dir=run", "resume=true"])
        main(["run", *HISTORY])
        main(["run", *PRIVATE, "rounds=2"])
        write_grown_shops()
        shutil.copy("private/fsl/federation.toml", "pinned.toml")
        main(["federation", "pin", "pinned.toml", "--transfer", "own_rows", "--max-rows", "3"])
    for config in folder.rglob("config.yaml"):
        config.write_text(config.read_text().replace(f"{folder.absolute()}/", ""))
    for pattern in "*-journal", ".*lock", "*.png", "*.log":
        for path in folder.rglob(pattern):
            path.unlink()


@pytest.mark.parametrize("release", sorted(path.name for path in FORMATS.glob("*")))
def test_a_stored_run_opens_whole_and_goes_on(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FORMATS / release, tmp_path / "copy"))
    run = Path("run")
    for key in run.rglob("*.key"):
        key.chmod(0o600)
    stored = model(run)
    sealed = open_sealed(
        "run/fsl/model.sealed", key="run/fsl/keys/owner.key", federation="run/fsl/federation.toml"
    )
    assert identical(sealed, stored)
    for command in ["status"], ["report"], ["recommend", "--user", "u1"]:
        assert main([*command, "run"]) == 0

    # The model comes out of the shares alone, with one database rebuilt from the others.
    for name in "model.npz", "model.sealed", "databases/database-1.sqlite":
        (run / "fsl" / name).unlink()
    assert main(["run", *SETTINGS, "rounds=2", "output_dir=run", "resume=true"]) == 0
    assert identical(model(run), stored)
    assert main(["run", *SETTINGS, "rounds=3", "output_dir=run", "resume=true"]) == 0
    assert json.loads((run / "summary.json").read_text())["fsl"]["rounds"] == 3


@pytest.mark.parametrize("release", sorted(path.parent.name for path in FORMATS.glob("*/private")))
def test_a_stored_private_run_on_servers_keeps_its_budget(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FORMATS / release, tmp_path / "copy"))
    run = Path("private")
    for key in run.rglob("*.key"):
        key.chmod(0o600)
    stored = model(run)
    assert Federation.load(run / "fsl/federation.toml").addresses
    assert main(["recommend", "--user", "u1", "private"]) == 0
    assert main(["run", *PRIVATE, "rounds=4", "resume=true"]) == 2
    assert "at most 3 rounds" in capsys.readouterr().err
    assert main(["run", *PRIVATE, "rounds=2", "resume=true"]) == 0
    assert identical(model(run), stored)

    # Without the journal, only the clients' own files know what is spent.
    (run / "fsl/journal.sqlite").unlink()
    assert main(["run", *PRIVATE, "rounds=5", "resume=true"]) == 0
    assert json.loads((run / "summary.json").read_text())["fsl"]["events"]["skipped_rounds"] == 1


@pytest.mark.parametrize("release", sorted(path.parent.name for path in FORMATS.glob("*/history")))
def test_a_stored_history_model_keeps_its_votes(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FORMATS / release, tmp_path / "copy"))
    file = Path("history/fsl/history.json")
    stored = HistoryFile.read(file.parent)
    assert len(stored.votes) == len(stored.selected) > 0

    # The journal has them too.
    file.unlink()
    assert main(["run", *HISTORY, "resume=true"]) == 0
    assert HistoryFile.read(file.parent) == stored


@pytest.mark.parametrize("release", sorted(path.parent.name for path in FORMATS.glob("*/shops")))
def test_a_stored_grown_run_on_own_data_keeps_its_rows_and_users(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FORMATS / release, tmp_path / "copy"))
    shops = shops_in(Path("shops"))
    stored = shops.table()
    vectors = private_arrays(shops.state(0))["user.weight"]
    assert vectors.shape == (1100, 4)
    assert list(shops.state(0).rglob("arrays/*"))
    on_client = ["--data", "shops/client-0.csv", "--state", "shops/client-0", "--user", "7"]
    assert main(["recommend", "shops/model.pt", *on_client]) == 0

    (shops.path / "run/fsl/model.npz").unlink()
    shops.catalogue.write_text("\n".join([*reversed(ITEMS), "new"]) + "\n")
    shops.train("rounds=2")
    np.testing.assert_array_equal(shops.table(), stored)
    shops.train("rounds=3")
    stepped = private_arrays(shops.state(0))["user.weight"]
    assert 0 < np.abs(stepped - vectors).mean() < np.abs(vectors).mean() / 2


@pytest.mark.parametrize("file", sorted(FORMATS.glob("*/pinned.toml")), ids=lambda f: f.parent.name)
def test_a_stored_federation_file_keeps_its_pin(file):
    assert Federation.load(file).transfer == PinnedTransfer("own_rows", max_rows=3)


@pytest.mark.parametrize("journal", [True, False])
def test_a_run_of_format_1_keeps_batchnorms_statistics_in_one_array(journal, tmp_path):
    """Three clients have added 1 to these arrays, once."""
    run = shutil.copytree(FORMATS / "1/batchnorm", tmp_path / "run")
    if not journal:
        (run / "journal.sqlite").unlink()
    arrays = record(**{"bn.running_var": np.float32([1, 2]), "w": np.float32([0.5])})
    app = client_app(lambda m, _: reply(m, {k: v + 1 for k, v in arrays_of(m).items()}), FSLMod())
    for rounds in 2, 3:
        strategy = FSL(fraction_evaluate=0, directory=run, resume=True)
        result = strategy.start(LocalGrid(app, 3), arrays, rounds)
    assert_close(result.arrays, {"bn.running_var": [4, 5], "w": [3.5]})


if __name__ == "__main__":
    write(Path(sys.argv[1]))
