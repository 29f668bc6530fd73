"""No command overwrites the only copy of something that stored data needs."""

import shutil
from pathlib import Path

import pytest

from flwr_fsl import FSL, InputError, LocalGrid, open_sealed
from flwr_fsl.cli.main import main
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.storage.sqlite_file import CorruptFileError, set_aside
from tests.apps import after_add_one, assert_close, client_app, initial
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

STORED = Path(__file__).parents[1] / "formats/2"


def simulate(folder, rounds, nodes=8, **options):
    strategy = FSL(
        tables=["table"],
        fraction_evaluate=0,
        databases="nodes",
        directory=folder,
        connect_timeout=0,
        **{"resume": True} | options,
    )
    strategy.start(LocalGrid(client_app(), nodes), initial(), rounds)


def assert_holds(folder, rounds, sealed=None, federation=None):
    found = open_sealed(
        sealed or folder / "model.sealed",
        key=folder / "keys/owner.key",
        federation=federation or folder / "federation.toml",
    )
    assert_close(found, after_add_one(rounds, range(4)))


def kept(path):
    return sorted(path.parent.glob(f"{path.name}.replaced-*"))


def remove_the_run_but_its_model(folder):
    (folder / "journal.sqlite").unlink()
    shutil.rmtree(folder / "databases")
    shutil.rmtree(folder / "clients")


def test_keygen_keeps_a_public_key_whose_private_half_is_elsewhere(tmp_path, warnings):
    key = tmp_path / "database.key"
    public = tmp_path / "database.pub"
    assert main(["keygen", str(key)]) == 0
    before = public.read_bytes()
    key.unlink()
    assert main(["keygen", str(key)]) == 0
    (old,) = kept(public)
    assert old.read_bytes() == before != public.read_bytes()
    assert old.name in warnings[0]


def test_a_federation_is_not_created_over_another(tmp_path, capsys):
    site = Site(tmp_path)
    before = site.file.read_bytes()
    members = [f"--database={tmp_path}/database-{index}.pub" for index in range(4)]
    members.append(f"--owner={tmp_path}/stranger.pub")
    assert main(["federation", "create", "-o", str(site.file), *members]) == 2
    assert "exists" in capsys.readouterr().err and site.file.read_bytes() == before


def test_a_resume_leaves_no_old_copies(tmp_path):
    for rounds in 1, 1, 2:
        simulate(tmp_path, rounds)
    simulate(tmp_path, 2, min_clients=4)
    assert_holds(tmp_path, 2)
    assert not list(tmp_path.rglob("*.replaced-*"))


@pytest.mark.parametrize("resume", [False, True])
def test_a_new_run_keeps_the_sealed_model_of_another(resume, tmp_path):
    simulate(tmp_path, 1)
    remove_the_run_but_its_model(tmp_path)
    simulate(tmp_path, 2, resume=resume)
    assert_holds(tmp_path, 2)
    (old,) = kept(tmp_path / "model.sealed")
    assert_holds(tmp_path, 1, sealed=old)


def test_a_new_run_with_other_settings_keeps_the_file_that_opens_the_old_model(tmp_path):
    simulate(tmp_path, 1)
    remove_the_run_but_its_model(tmp_path)
    simulate(tmp_path, 2, delta=1)
    (sealed,) = kept(tmp_path / "model.sealed")
    (federation,) = kept(tmp_path / "federation.toml")
    assert_holds(tmp_path, 1, sealed, federation)


def test_a_run_from_a_backup_keeps_the_sealed_model_of_a_later_round(tmp_path):
    run = tmp_path / "run"
    simulate(run, 1)
    backup = shutil.copytree(run, tmp_path / "backup")
    simulate(run, 2)
    shutil.copy(run / "model.sealed", backup)
    simulate(backup, 1)
    (later,) = kept(backup / "model.sealed")
    assert_holds(backup, 2, sealed=later)


def test_a_resume_that_finds_no_shares_keeps_the_trained_model(tmp_path, warnings):
    data = ["data=file", f"data.path={STORED / 'ratings.csv'}", "clients=3", "eval_every=0"]
    run = ["run", "runtime=local", "strategies=[fsl]", "databases=embedded", *data]
    run += [f"output_dir={tmp_path}", "resume=true"]
    model = tmp_path / "fsl/model.npz"
    for rounds in 1, 2:
        assert main([*run, f"rounds={rounds}"]) == 0
    assert not kept(model)

    trained = model.read_bytes()
    remove_the_run_but_its_model(model.parent)
    assert main([*run, "rounds=3"]) == 0
    (old,) = kept(model)
    assert old.read_bytes() == trained != model.read_bytes()
    assert any(old.name in text for text in warnings)


def test_a_run_that_fails_while_it_seals_leaves_the_old_model(tmp_path, monkeypatch):
    def interrupted(coordinator):
        yield from export(coordinator)
        raise KeyboardInterrupt

    simulate(tmp_path, 1)
    export = Coordinator.export
    monkeypatch.setattr(Coordinator, "export", interrupted)
    with pytest.raises(KeyboardInterrupt):
        simulate(tmp_path, 2)
    assert_holds(tmp_path, 1)


def test_a_simulation_that_has_lost_a_key_and_fails_leaves_its_model_readable(tmp_path):
    simulate(tmp_path, 1)
    for database in 0, 1:
        (tmp_path / f"keys/database-{database}.key").unlink()
    with pytest.raises(InputError, match="Too few"):
        simulate(tmp_path, 2, nodes=5)
    assert_holds(tmp_path, 1)
    simulate(tmp_path, 2)
    assert_holds(tmp_path, 2)


def test_a_simulation_keeps_a_real_federations_file(tmp_path):
    site = Site(tmp_path)
    before = site.file.read_bytes()
    simulate(tmp_path, 1)
    assert [old.read_bytes() for old in kept(site.file)] == [before]


def test_an_export_keeps_the_ids_of_an_earlier_one(tmp_path):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    (run / "fsl/model.sealed").unlink()
    ids = tmp_path / "model.item_ids.json"
    for name in "model.1", "model.2":
        assert main(["export", str(run), "-o", str(tmp_path / name)]) == 0
    assert not kept(ids)
    before = ids.read_bytes()
    (run / "fsl/item_ids.json").write_text('["another"]')
    assert main(["export", str(run), "-o", str(tmp_path / "model.3")]) == 0
    assert ids.read_text() == '["another"]'
    assert [old.read_bytes() for old in kept(ids)] == [before]


def test_a_report_does_not_overwrite_the_runs_data(tmp_path, capsys):
    data = Path(shutil.copy(STORED / "ratings.csv", tmp_path))
    report = ["report", str(STORED / "run"), "-o"]
    assert main([*report, str(tmp_path / "ratings.html")]) == 2
    assert "not from a report" in capsys.readouterr().err
    assert data.read_bytes() == (STORED / "ratings.csv").read_bytes()
    for _ in range(2):
        assert main([*report, str(tmp_path / "report.html")]) == 0


def test_a_damaged_store_keeps_its_rollback_journal(tmp_path):
    (tmp_path / "store").write_bytes(b"pages")
    (tmp_path / "store-journal").write_bytes(b"pages as they were")
    set_aside(tmp_path / "store", CorruptFileError("damaged"))
    store, *others = sorted(tmp_path.iterdir())
    assert store.name.startswith("store.damaged-")
    assert [path.name for path in others] == [f"{store.name}-journal"]
    assert others[0].read_bytes() == b"pages as they were"
