"""Sealing while the parties' federation files differ, and after a replacement is undone."""

import shutil

import pytest
from msgspec.structs import replace

from flwr_fsl import RunStoppedError
from flwr_fsl.federation import sealed_model
from flwr_fsl.federation.stamps import WRAP_BYTES
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.messages import Blob
from tests.apps import after_add_one, assert_close
from tests.federation.test_former_keys import replace_key, replace_node, sealed_by
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")


def hand_out(site, file, *databases):
    for database in databases:
        site.configs[f"database-{database}"]["fsl-federation"] = str(file)


def copy_of_file(site, name):
    return shutil.copy(site.file, site.path / name)


def assert_opens(site, rounds, file=None):
    assert_close(sealed_by(site).open(file), after_add_one(rounds, range(4)))


@pytest.mark.parametrize("early", [(0,), (0, 1, 3)])
def test_a_run_that_ends_amid_a_replacement_keeps_the_earlier_model(early, tmp_path):
    site = Site(tmp_path)
    site.train(1)
    new_file = copy_of_file(site, "new.toml")
    spare = replace_key(new_file, 2)
    hand_out(site, new_file, *early)
    with pytest.raises(RunStoppedError, match=r"could not be sealed: databases \[2\] serve"):
        site.train(2)
    assert_opens(site, 1)
    assert_opens(site, 1, new_file)

    # The remedy in the error works.
    shutil.copy(new_file, site.file)
    site.configs["database-2"] = site.config("database-2", spare.stem)
    assert_close(site.train(2), after_add_one(2, range(4)))


def test_a_retired_node_is_noticed_after_the_coordinator_got_the_new_file(tmp_path, monkeypatch):
    def export_after_a_replacement(coordinator):
        replace_key(site.file, 3)
        return export(coordinator)

    site = Site(tmp_path)
    hand_out(site, copy_of_file(site, "old.toml"), 3)
    export = Coordinator.export
    monkeypatch.setattr(Coordinator, "export", export_after_a_replacement)
    with pytest.raises(RunStoppedError, match="could not be sealed"):
        site.train()
    assert not sealed_by(site).path.exists()


def test_either_file_opens_a_model_that_the_retired_database_did_not_serve(tmp_path):
    site = Site(tmp_path)
    new_file = copy_of_file(site, "new.toml")
    replace_key(new_file, 2)
    hand_out(site, new_file, 0, 1, 3)
    site.train()
    assert 2 not in sealed_by(site).readers()
    assert_opens(site, 1)
    assert_opens(site, 1, new_file)


def test_a_databases_stamp_cannot_stop_the_sealing_if_it_may_be_a_liar(tmp_path):
    site = Site(tmp_path, "protocol.A=1", "protocol.D=4", "protocol.N=6", databases=6)
    false_file = copy_of_file(site, "false.toml")
    for database in 1, 2:
        replace_key(false_file, database)
    hand_out(site, false_file, 0)
    assert_close(site.train(), after_add_one(1, range(4)))


def test_a_stamp_cannot_be_taken_off(tmp_path):
    site = Site(tmp_path)
    replace_node(site, 3)
    site.train()
    sealed = sealed_by(site)
    description, piece = sealed.contents()
    (task,) = piece.tasks
    inbox = []
    for share in task.inbox:
        (wrap,) = share.keys
        inbox.append(replace(share, keys=(Blob(wrap.data[:WRAP_BYTES]),)))
    piece = replace(piece, tasks=(replace(task, inbox=tuple(inbox)),))
    sealed_model.write_sealed(sealed.path, description.run, description.layout, [piece])
    with pytest.raises(RunStoppedError, match="No share opens"):
        sealed.open()


def test_an_undone_replacement_does_not_let_the_old_key_into_later_models(tmp_path):
    site = Site(tmp_path)
    replace_node(site, 3)
    site.train()
    old_key = tmp_path / "database-3.key"
    replace_key(site.file, 3, old_key)
    assert_opens(site, 1)
    sealed_by(site).forge(3, old_key)
    with pytest.raises(RunStoppedError, match="were altered"):
        site.model()


def test_a_late_databases_share_still_opens_after_an_undo(tmp_path):
    site = Site(tmp_path)
    replace_node(site, 2)
    hand_out(site, copy_of_file(site, "late.toml"), 0)
    replace_node(site, 3)
    site.train()
    assert {0, 3} <= set(sealed_by(site).readers())
    replace_key(site.file, 3, tmp_path / "database-3.key")
    assert_opens(site, 1)
