"""The built-in ClientApp under `flwr-fsl client` with a federation file."""

import msgspec
import numpy as np
import pytest
from flwr.app import ConfigRecord

from flwr_fsl import FSLError, InputError, open_sealed
from flwr_fsl.experiment import client_app, comparison, operators_settings
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.fault_settings import Faults
from flwr_fsl.flower import calls
from flwr_fsl.flower.client.guarded_gate import GuardedGate
from flwr_fsl.flower.node.policy import Policy
from flwr_fsl.recsys import reader
from tests.experiment.own_files import Shops
from tests.flower.guarded import connect, unguarded
from tests.flower.test_nodes import Site

pytestmark = pytest.mark.usefixtures("no_pauses", "no_plots")

RATINGS = "user,item\n" + "".join(f"u{u},i{(u + k) % 9}\n" for u in range(8) for k in range(3))
USUAL = ["data=file", "clients=4", "model.dim=4"]


@pytest.fixture
def site(tmp_path):
    for name in ("operators.csv", "coordinators.csv"):
        (tmp_path / name).write_text(RATINGS)
    return Site(tmp_path)


def gate_of(*overrides, opened=()):
    settings = configuration.load(overrides)
    policy = operators_settings.policy_with(settings, Policy(opened=opened))
    return GuardedGate(client_app.app, policy)


def operators_gate(site, *overrides, opened=()):
    return gate_of(*USUAL, f"data.path={site.path / 'operators.csv'}", *overrides, opened=opened)


def deployed(site, run):
    return [
        "strategies=[fsl]",
        "databases=nodes",
        "deployment.superlink=unused",
        f"deployment.federation={site.file}",
        f"output_dir={site.path / run}",
    ]


def train(site, gate, *overrides, run="run", alter=lambda message: None):
    """Run the built-in ServerApp, and return the table of its sealed model."""
    own = [f"data.path={site.path / 'coordinators.csv'}", "rounds=1", "eval_every=0"]
    settings = configuration.load([*USUAL, *deployed(site, run), *own, *overrides])
    for name, config in site.configs.items():
        if name.startswith("database"):
            config["fsl-store"] = str(site.path / f"{run}-{name}.sqlite")
    grid = connect(site, gate, overrides={"settings": "for the ServerApp"})
    grid.on_request = alter
    comparison.run_experiment(grid, settings, say=lambda line: None)
    sealed = site.path / run / "fsl/model.sealed"
    model = open_sealed(sealed, key=site.path / "owner.key", federation=site.file)
    return model["item.weight"]


def with_settings(change):
    """Alters the settings in each message, as a dishonest coordinator would."""

    def alter(message):
        config = message.content.config_records.get(calls.CONFIG_RECORD)
        if config is not None:
            config["settings"] = change(config["settings"])

    return alter


@pytest.mark.parametrize("guarded", [True, False])
@pytest.mark.parametrize("through", ["config", "record"])
def test_a_client_reads_no_file_that_a_message_names(site, guarded, through, monkeypatch):
    secret = site.path / "secret.csv"
    secret.write_text(RATINGS)
    opened = []
    real_read = reader.read_interactions

    def read(path, **keys):
        opened.append(path.name)
        return real_read(path, **keys)

    def alter(message):
        config = message.content.config_records.get(calls.CONFIG_RECORD)
        if config is None:
            return
        settings = config["settings"].replace("coordinators.csv", secret.name)
        if through == "config":
            config["settings"] = settings
        else:
            false_config = {**config, "settings": settings, "server-round": 1}
            message.content[calls.APP_RECORDS + "config"] = ConfigRecord(false_config)

    monkeypatch.setattr(reader, "read_interactions", read)
    train(site, operators_gate(site) if guarded else unguarded(client_app.app), alter=alter)
    assert (secret.name in opened) != guarded
    assert ("operators.csv" in opened) == guarded


def test_the_operators_settings_and_opened_ones_give_a_supernodes_model(site):
    changes = ["train.item_lr=0.5", "seed=3"]
    expected = train(site, unguarded(client_app.app), *changes, run="supernodes")
    given = train(site, operators_gate(site, *changes), *changes, run="given")
    opened = train(site, operators_gate(site, opened=("train", "seed")), *changes, run="opened")
    np.testing.assert_array_equal(given, expected)
    np.testing.assert_array_equal(opened, expected)


@pytest.mark.parametrize(
    "change", ["train.item_lr=0.5", "model=neumf", "seed=3", "data.encoding=latin-1"]
)
def test_a_run_with_other_settings_stops_and_names_them(site, change):
    with pytest.raises(FSLError, match=f"which has {change}. Its operator can add"):
        train(site, operators_gate(site, opened=("train.l2",)), change)
    train(site, operators_gate(site, change), change, run="mended")


def test_a_grown_run_needs_its_order_of_ids_from_the_operator(site):
    train(site, operators_gate(site))
    for name in ("operators.csv", "coordinators.csv"):
        (site.path / name).write_text(RATINGS.replace("item\n", "item\nu0,a-new-item\n"))
    growing = ["resume=true", "grow=true", "rounds=2"]
    with pytest.raises(FSLError, match="add resume=true output_dir="):
        train(site, operators_gate(site), *growing)
    gate = operators_gate(site, "resume=true", f"output_dir={site.path / 'run'}")
    assert len(train(site, gate, *growing)) == 10


@pytest.mark.parametrize("key", ["data", "data.path", "output_dir", "faults", "train.nothing"])
def test_no_key_that_names_a_file_can_be_opened(key):
    with pytest.raises(InputError, match=f"--open {key} is not possible"):
        gate_of(opened=(key,))


@pytest.mark.parametrize("guarded", [True, False])
def test_no_message_makes_a_database_lie(site, guarded, monkeypatch):
    faults_seen = set()

    def note_faults(database, settings):
        faults_seen.add(settings.faults)
        return database

    monkeypatch.setattr(client_app, "misbehave", note_faults)
    no_faults = msgspec.json.encode(Faults()).decode()
    liars = msgspec.json.encode(Faults(liars=4)).decode()
    alter = with_settings(lambda settings: settings.replace(no_faults, liars))
    train(site, operators_gate(site) if guarded else unguarded(client_app.app), alter=alter)
    assert faults_seen == {Faults() if guarded else Faults(liars=4)}


def test_a_client_with_its_own_file_needs_no_data_keys(site):
    shops = Shops(site.path / "shops", clients=4)
    for client in range(4):
        site.configs[f"client-{client}"]["fsl-data"] = str(shops.file(client))
    grid = connect(site, gate_of("model.dim=4"))
    summary = shops.train(*deployed(site, "shops/run"), "clients=4", "eval_every=2", grid=grid)
    assert summary["rounds"] == 2 and summary["hr10"] is not None
