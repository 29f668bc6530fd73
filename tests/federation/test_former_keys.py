"""A replaced key opens the models that it sealed, and does nothing else."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from msgspec.structs import replace

from experiments.common import identical, model
from flwr_fsl import FSL, InputError, LocalGrid, RunStoppedError, open_sealed
from flwr_fsl.cli.main import main
from flwr_fsl.federation import keys, sealed_model
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import CLIENT, Channel, address_of
from flwr_fsl.protocol.messages import OWNER, Blob, Envelope, EnvelopeKind, database_address
from flwr_fsl.protocol.task_context import LABEL_BYTES
from flwr_fsl.servers.service import DatabaseService
from tests.apps import after_add_one, assert_close, client_app, initial
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses")

FORMATS = Path(__file__).parents[1] / "formats"
STORED_RUNS = ["1/run", "2/run", "2/private"]


def new_key(folder):
    """The path of a fresh private key."""
    path = folder / f"spare-{len(list(folder.glob('spare-*.key')))}.key"
    keys.generate(path)
    return path


def replace_key(file, database, key=None):
    key = key or new_key(file.parent)
    options = [f"--database={database}", f"--key={key.with_suffix('.pub')}"]
    assert main(["federation", "replace", str(file), *options]) == 0
    return key


def forget_former_keys(file):
    """Leave the file as a replacement by hand does."""
    Federation.load(file).changed(former_databases=()).save(file)


class Sealed:
    """A sealed model, as its owner and as a forger meet it."""

    def __init__(self, path, owner, file):
        self.path = path
        self.owner = owner
        self.file = file

    def open(self, file=None):
        return open_sealed(self.path, key=self.owner, federation=file or self.file)

    def export(self, output):
        options = [f"--key={self.owner}", f"--federation={self.file}", f"--output={output}"]
        return main(["export", str(self.path), *options])

    def contents(self):
        with self.path.open("rb") as file:
            version = sealed_model._read_version(file)
            description = sealed_model._read_record(file, sealed_model._Description)
            return description, sealed_model._read_piece(file, version)

    def readers(self):
        _, piece = self.contents()
        return piece.tasks[0].order.reading.readers

    def forge(self, database, key, change=1):
        """Add `change` to the first symbol of a database's share, and seal that with `key`.

        This forger is even told the true share, and leaves off the stamp.
        """
        description, piece = self.contents()
        (task,) = piece.tasks
        pinned = Federation.load(self.file)
        owner = keys.load_private(self.owner)
        mail = sealed_model.OwnerMail(owner, pinned, description.run, Channel)
        sender = database_address(database)
        (true,) = [e for e in mail.open(piece).tasks[0].inbox if e.sender == sender]
        body = bytearray(true.body.data)
        body[LABEL_BYTES] ^= change

        unstamped = pinned.changed(former_databases=())
        forger = Channel(sender, keys.load_private(key), unstamped, description.run)
        forged = forger.seal(replace(true, body=Blob(bytes(body))), forger.meaning(piece, task))
        inbox = tuple(forged if e.sender == sender else e for e in task.inbox)
        piece = replace(piece, tasks=(replace(task, inbox=inbox),))
        sealed_model.write_sealed(self.path, description.run, description.layout, [piece])


def stored(run, tmp_path):
    """A copy of the sealed model that an earlier release left in tests/formats."""
    folder = shutil.copytree(FORMATS / run / "fsl", tmp_path / "fsl")
    for key in folder.glob("keys/*.key"):
        key.chmod(0o600)
    return Sealed(folder / "model.sealed", folder / "keys/owner.key", folder / "federation.toml")


def sealed_by(site):
    return Sealed(site.path / "run/model.sealed", site.path / "owner.key", site.file)


def replace_node(site, database):
    key = replace_key(site.file, database)
    name = f"database-{database}"
    site.configs[name] = site.config(name, key.stem)
    return key


@pytest.mark.parametrize("run", STORED_RUNS)
def test_a_stored_model_opens_after_any_replacements(run, tmp_path, warnings):
    sealed = stored(run, tmp_path)
    expected = model(FORMATS / run)
    assert identical(sealed.open(), expected) and not warnings
    for step, database in enumerate([0, 0, 1, 2, 3, 2, 0]):
        replace_key(sealed.file, database)
        assert identical(sealed.open(), expected)
        output = tmp_path / f"{step}.pt"
        assert sealed.export(output) == 0
        assert identical(torch.load(output, weights_only=True), expected)
    assert f"Databases {sorted(sealed.readers())} sealed" in warnings[-1]
    assert all("have since been replaced" in text for text in warnings)


def test_replacing_a_key_does_not_promise_to_rebuild_a_store_that_is_kept(tmp_path, capsys):
    replace_key(Site(tmp_path).file, database=1)
    assert "Unless it keeps the old store, training rebuilds" in capsys.readouterr().out


def test_a_simulations_model_opens_whichever_server_is_replaced(tmp_path):
    strategy = FSL(tables=["table"], fraction_evaluate=0, databases="servers", directory=tmp_path)
    strategy.start(LocalGrid(client_app(), 4), initial(), 1)
    file = tmp_path / "federation.toml"
    sealed = Sealed(tmp_path / "model.sealed", tmp_path / "keys/owner.key", file)
    for database in range(4):
        copy = shutil.copy(file, tmp_path / f"after-{database}.toml")
        replace_key(copy, database)
        assert_close(sealed.open(copy), after_add_one(1, range(4)))


def test_the_models_of_every_time_open_with_the_last_file(tmp_path):
    site = Site(tmp_path)
    for rounds, database in enumerate([1, 1, 2], start=1):
        site.train(rounds)
        shutil.copy(tmp_path / "run/model.sealed", tmp_path / f"{rounds}.sealed")
        replace_node(site, database)
    for rounds in 1, 2, 3:
        sealed = Sealed(tmp_path / f"{rounds}.sealed", tmp_path / "owner.key", site.file)
        assert_close(sealed.open(), after_add_one(rounds, range(4)))

    # The newest model does not depend on the lists of earlier times.
    forget_former_keys(site.file)
    replace_key(site.file, 2, tmp_path / "database-2.key")
    forget_former_keys(site.file)
    assert_close(sealed.open(), after_add_one(3, range(4)))


def test_a_database_that_is_late_to_get_the_new_file_does_not_spoil_the_model(tmp_path):
    site = Site(tmp_path)
    replace_node(site, 3)
    late = shutil.copy(site.file, tmp_path / "late.toml")
    replace_node(site, 3)
    for name in "database-0", "database-1":
        site.configs[name]["fsl-federation"] = str(late)
    assert_close(site.train(), after_add_one(1, range(4)))


def test_a_file_gets_format_3_only_with_a_former_key(tmp_path):
    sealed = stored("2/private", tmp_path)
    before = sealed.file.read_bytes()
    replace_key(sealed.file, 1, tmp_path / "fsl/keys/database-1.key")
    assert sealed.file.read_bytes() == before
    replace_key(sealed.file, 1)
    assert sealed.file.read_text().startswith("format = 3")


def test_a_replacement_can_be_undone_with_a_warning(tmp_path, capsys, warnings):
    sealed = stored("2/run", tmp_path)
    database = sealed.readers()[0]
    replace_key(sealed.file, database)
    assert not capsys.readouterr().err
    replace_key(sealed.file, database, tmp_path / f"fsl/keys/database-{database}.key")
    assert "trusted again" in capsys.readouterr().err
    assert identical(sealed.open(), model(FORMATS / "2/run")) and not warnings


@pytest.mark.parametrize("run", STORED_RUNS)
def test_the_error_for_a_lost_key_names_the_file_and_its_remedies_work(run, tmp_path, capsys):
    sealed = stored(run, tmp_path)
    database = sealed.readers()[0]
    old_copy = shutil.copy(sealed.file, tmp_path / "old.toml")
    replace_key(sealed.file, database)
    forget_former_keys(sealed.file)
    needed = rf"databases \[{database}\] were .* the federation file as it was when .* was sealed"
    with pytest.raises(RunStoppedError, match=needed):
        sealed.open()
    assert sealed.export(tmp_path / "model.pt") == 1
    assert "federation replace COPY" in capsys.readouterr().err

    assert identical(sealed.open(old_copy), model(FORMATS / run))
    copy = shutil.copy(sealed.file, tmp_path / "copy.toml")
    replace_key(copy, database, tmp_path / f"fsl/keys/database-{database}.key")
    assert identical(sealed.open(copy), model(FORMATS / run))


def test_a_resume_seals_again_what_a_lost_key_has_shut(tmp_path):
    site = Site(tmp_path)
    expected = site.train()
    replace_node(site, sealed_by(site).readers()[0])
    forget_former_keys(site.file)
    with pytest.raises(RunStoppedError, match="resume the run"):
        site.model()
    assert identical(site.train(), expected)


def test_a_model_outlasts_a_new_owner_a_new_coordinator_and_new_clients(tmp_path):
    sealed = stored("2/private", tmp_path)
    replace_key(sealed.file, sealed.readers()[0])
    coordinator = new_key(tmp_path).with_suffix(".pub")
    addresses = [f"--address=https://127.0.0.1:{port}" for port in range(9100, 9104)]
    command = ["federation", "servers", str(sealed.file), f"--coordinator={coordinator}"]
    assert main([*command, *addresses]) == 0
    new_owner = new_key(tmp_path)
    clients = tuple(keys.generate(tmp_path / f"client-{index}.key") for index in range(3))
    owner = keys.public_text(keys.load_private(new_owner))
    Federation.load(sealed.file).changed(owner=owner, clients=clients).save(sealed.file)

    assert identical(sealed.open(), model(FORMATS / "2/private"))
    with pytest.raises(RunStoppedError, match="the key of the owner at that time"):
        open_sealed(sealed.path, key=new_owner, federation=sealed.file)
    with pytest.raises(InputError, match="not the owner's key"):
        open_sealed(sealed.path, key=new_key(tmp_path), federation=sealed.file)


def test_only_settings_that_a_stored_model_does_not_depend_on_may_change(tmp_path):
    sealed = stored("2/run", tmp_path)
    pinned = Federation.load(sealed.file)
    stricter = replace(pinned.protocol, min_clients=5, randomness="full")
    pinned.changed(protocol=stricter).save(sealed.file)
    assert identical(sealed.open(), model(FORMATS / "2/run"))
    pinned.changed(protocol=replace(pinned.protocol, delta="0")).save(sealed.file)
    with pytest.raises(InputError, match="pins delta=0"):
        sealed.open()


@pytest.mark.parametrize("forger", ["stranger", "another database's former key"])
def test_a_forged_share_is_refused_after_replacements(forger, tmp_path):
    sealed = stored("2/run", tmp_path)
    victim, other, _ = sealed.readers()
    replace_key(sealed.file, victim)
    replace_key(sealed.file, other)
    key = new_key(tmp_path) if forger == "stranger" else tmp_path / f"fsl/keys/database-{other}.key"
    sealed.forge(victim, key)
    with pytest.raises(RunStoppedError, match=rf"databases \[{victim}\] were altered"):
        sealed.open()


def test_a_former_key_cannot_alter_a_model_that_was_sealed_after_its_time(tmp_path):
    site = Site(tmp_path)
    sealed = sealed_by(site)
    for database in range(4):
        replace_node(site, database)
    honest = site.train()
    # Each of these keys was in the file together with the present keys of all lower databases.
    victim = max(sealed.readers())
    original = sealed.path.read_bytes()
    sealed.forge(victim, tmp_path / f"database-{victim}.key")
    with pytest.raises(RunStoppedError, match="were altered"):
        sealed.open()

    # As a control, the same forgery passes with the database's present key, since A is 0.
    sealed.path.write_bytes(original)
    sealed.forge(victim, tmp_path / f"spare-{victim}.key")
    assert not np.array_equal(sealed.open()["table"], honest["table"])


def test_keys_of_different_times_do_not_add_up(tmp_path):
    sealed = stored("2/run", tmp_path)
    first, second, _ = sealed.readers()
    replace_key(sealed.file, first)
    later_key = replace_key(sealed.file, second)
    replace_key(sealed.file, second)
    # The first database's true share stands for a forgery with its original key.
    sealed.forge(second, later_key, change=0)
    with pytest.raises(RunStoppedError, match="were altered"):
        sealed.open()


def test_a_former_key_counts_as_one_liar_in_a_model_of_its_time(tmp_path, warnings):
    site = Site(tmp_path, "protocol.A=1", "protocol.D=4", "protocol.N=6", databases=6)
    honest = site.train()
    replace_key(site.file, 2)
    sealed_by(site).forge(2, tmp_path / "database-2.key")
    assert identical(site.model(), honest)
    assert any("Database 2 gave the owner wrong shares" in text for text in warnings)


@pytest.mark.parametrize("replaced", [False, True])
def test_a_former_key_gets_no_envelope_and_sends_none(replaced, tmp_path):
    def passes(sender, receiver):
        def meaning(*_):
            return b"a task"

        envelope = Envelope(EnvelopeKind.READ, sender._address, (receiver._address,), Blob(b"x"))
        return receiver.open(sender.seal(envelope, meaning), meaning) is not None

    def channel(address, key, federation):
        return Channel(address, keys.load_private(tmp_path / f"{key}.key"), federation, run=1)

    site = Site(tmp_path, listed=False)
    old_file = Federation.load(site.file)
    if replaced:
        replace_key(site.file, 0)
    pinned = Federation.load(site.file)
    as_database = channel(database_address(0), "database-0", old_file)
    stranger = address_of(CLIENT, keys.load_private(tmp_path / "stranger.key"))
    client = channel(stranger, "stranger", pinned)
    assert passes(client, as_database) != replaced
    assert passes(as_database, client) != replaced
    assert passes(as_database, channel(OWNER, "owner", pinned)) != replaced

    # Anyone may be a client here, but not with a key that a database has or had.
    database = channel(database_address(1), "database-1", pinned)
    disguise = address_of(CLIENT, keys.load_private(tmp_path / "database-0.key"))
    assert not passes(database, channel(disguise, "database-0", pinned))
    assert passes(database, client)


def test_a_server_signs_nothing_once_its_key_is_replaced(tmp_path):
    sealed = stored("2/private", tmp_path)
    files = tmp_path / "fsl/keys/database-0.key", sealed.file, tmp_path / "store.sqlite"
    service = DatabaseService(*files)
    assert service.signer()
    replace_key(sealed.file, 0)
    assert service.signer() is None
    service.close()
    with pytest.raises(InputError, match="not a database's key"):
        DatabaseService(*files)


@pytest.mark.parametrize("party", ["owner", "coordinator", "clients"])
def test_a_former_key_cannot_serve_another_party(party, tmp_path):
    sealed = stored("2/private", tmp_path)
    former = Federation.load(sealed.file).databases[0]
    replace_key(sealed.file, 0)
    with pytest.raises(InputError, match="cannot serve another party"):
        Federation.load(sealed.file).changed(**{party: (former,) if party == "clients" else former})


def test_a_damaged_list_of_former_keys_is_refused_by_cause(tmp_path):
    sealed = stored("2/run", tmp_path)
    former = Federation.load(sealed.file).databases[0]
    replace_key(sealed.file, 0)
    text = sealed.file.read_text()
    for damaged, cause in (
        (text.replace(f'"{former}",', ""), "needs N=4 different keys"),
        (text.replace(former, former[:-1]), "not a public key"),
    ):
        sealed.file.write_text(damaged)
        with pytest.raises(InputError, match=cause):
            Federation.load(sealed.file)
