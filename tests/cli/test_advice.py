"""A remedy fits the input that was refused, and nothing that is alive is called lost."""

import re
import shutil

import pytest

from flwr_fsl.cli.main import main
from flwr_fsl.errors import InputError
from flwr_fsl.experiment import roll_call
from flwr_fsl.experiment.config import configuration
from tests.servers.site import Site

SMALL = ["runtime=local", "data=synthetic", "data.items=200", "clients=3", "strategies=[fsl]"]


@pytest.mark.parametrize(
    "given",
    [
        "clients=2 clients_per_round=2",
        "clients=2 clients_per_round=5",
        "clients=5 clients_per_round=9",
        "clients=2 protocol.min_clients=2 strategies=[secaggplus]",
        "faults.liars=1 protocol.N=4",
        "deployment.federation=f databases=nodes",
        "deployment.federation=f databases=nodes runtime=local strategies=[fsl]",
    ],
)
def test_advised_keys_are_new_and_make_the_settings_valid(given):
    with pytest.raises(InputError) as refusal:
        configuration.load(given.split())
    remedy = str(refusal.value).partition("; use ")[2].removesuffix(".")
    advised = re.findall(r"[\w.]+=[^\s,]+", remedy)
    assert not set(advised) & set(given.split())
    configuration.load([*given.split(), *advised])


def test_a_deployment_is_not_told_to_simulate_more_nodes():
    deployed = configuration.load(["deployment.superlink=mine", "clients=5"])
    assert str(roll_call._too_few_nodes(deployed, found=2)).endswith("3 more to the SuperLink.")
    assert str(roll_call._too_few_nodes(deployed, found=3)).endswith("or lower clients.")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert main(["run", *SMALL, "rounds=1", "eval_every=0", f"output_dir={folder}"]) == 0
    return folder


def test_a_resume_is_advised_only_with_the_runs_settings(finished, capsys):
    assert main(["run", *SMALL, f"output_dir={finished}"]) == 2
    assert "resume=true" in capsys.readouterr().err
    assert main(["run", *SMALL, f"output_dir={finished}", "seed=1"]) == 2
    assert capsys.readouterr().err.endswith("Choose another output_dir.\n")


def test_status_points_from_a_folder_without_stores_to_the_databases(finished, tmp_path, capsys):
    shutil.copy(finished / "fsl/journal.sqlite", tmp_path)
    assert main(["status", str(tmp_path)]) == 2
    shown = capsys.readouterr()
    assert re.search("holds no stores.*--federation and --key", shown.err)
    assert "missing" not in shown.out


def test_a_live_server_that_cannot_be_asked_is_not_missing(tmp_path, capsys):
    with Site(tmp_path, tls=True) as site:
        site.start(0, 1, 2)
        site.stop(3)
        capsys.readouterr()
        without_certificates = ["--key", str(tmp_path / "coordinator.key")]
        assert main(["status", "--federation", str(site.file), *without_certificates]) == 1
    shown = capsys.readouterr()
    _, *lines = shown.out.splitlines()
    assert [line.split()[1] for line in lines] == ["unknown", "unknown", "unknown", "missing"]
    assert "Cannot tell" in shown.err
