"""Real `flwr run`s, each on a SuperLink of its own that stays on loopback."""

import json
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from experiments.common import FLWR_FSL, identical, model
from flwr_fsl import InputError
from flwr_fsl.experiment.launch import flower_cli
from tests.cli.test_cli import SMALL, run

ROOT = Path(__file__).parents[2]
FLOWER = [override for override in SMALL if override != "runtime=local"]


@pytest.fixture(autouse=True)
def one_worker(monkeypatch):
    """Ray would start a worker on every core, and each spends seconds on importing torch."""
    use_workers(monkeypatch, 1)


def use_workers(monkeypatch, count):
    monkeypatch.setenv("RAY_OVERRIDE_RESOURCES", json.dumps({"CPU": count}))


def nodes(count):
    return ["--federation-config", f"num-supernodes={count} client-resources-num-cpus=1"]


def launch(path, *overrides):
    return subprocess.Popen(
        [*FLWR_FSL, "run", *FLOWER, *overrides],
        cwd=path,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def descendants_at_first_round(launcher):
    assert any("fsl round 1/" in line for line in launcher.stdout)
    processes = psutil.Process(launcher.pid).children(recursive=True)
    assert any("raylet" in name for name in ask_each(processes, psutil.Process.name))
    return processes


def ask_each(processes, question):
    """The answers of the processes that are still there. Ray's idle workers end at any time."""
    answers = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            answers.append(question(process))
    return answers


def any_survives(processes):
    return any(ask_each(processes, lambda p: p.is_running() and p.status() != psutil.STATUS_ZOMBIE))


def peers_of(processes):
    peers = set()
    for connections in ask_each(processes, psutil.Process.net_connections):
        peers.update(connection.raddr.ip for connection in connections if connection.raddr)
    return peers


def test_the_launcher_gives_the_local_runtimes_models_with_all_faults_and_database_nodes(
    tmp_path, monkeypatch
):
    use_workers(monkeypatch, 2)  # A node's state must follow it from one worker to another.
    overrides = ["faults=all", "clients=8", "rounds=4"]
    with launch(tmp_path, *overrides, "databases=nodes", "output_dir=here") as launcher:
        processes = descendants_at_first_round(launcher)
        peers = peers_of(processes)
        shown = launcher.stdout.read()
    assert launcher.returncode == 0 and "FedAvg" in shown and not any_survives(processes)
    assert peers and peers <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert (
        len(json.loads((tmp_path / "here/summary.json").read_text())["fsl"]["events"]["liars"]) == 1
    )
    run(tmp_path / "local", *overrides)
    for name in "fsl", "fedavg":
        assert identical(model(tmp_path / "here", name), model(tmp_path / "local", name))


@pytest.mark.parametrize(("kind", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_no_process_outlives_the_launcher(kind, code, tmp_path):
    with launch(tmp_path, "rounds=500") as launcher:
        processes = descendants_at_first_round(launcher)
        launcher.send_signal(kind)
        launcher.communicate()
    if kind == signal.SIGKILL:
        # A killed launcher cannot wait for its supervisors, which need a moment.
        deadline = time.monotonic() + 30
        while any_survives(processes) and time.monotonic() < deadline:
            time.sleep(0.05)
    assert launcher.returncode == code and not any_survives(processes)


def test_the_launcher_fails_when_the_run_does(tmp_path):
    with launch(tmp_path, "faults.client_dropout=1") as launcher:
        shown = launcher.stdout.read()
    assert launcher.returncode == 1 and "min_clients" in shown and "Traceback" not in shown


def test_plain_flwr_run_takes_the_same_overrides_and_the_example_app_learns(tmp_path):
    overrides = " ".join(
        [
            *FLOWER,
            "protocol.E=2",
            "protocol.delta=0.5",
            "strategies=[fsl]",
            f"output_dir={tmp_path}/plain",
        ]
    )
    config, log = ["--run-config", f'overrides="{overrides}"'], []
    with flower_cli.simulation() as connection:
        with pytest.raises(InputError, match=r"needs 6, and has 2.*num-supernodes=6"):
            flower_cli.flwr_run(ROOT, connection, config, print, log)
        packed = ["--run-config", f'overrides="{overrides} supernodes=2"']
        flower_cli.flwr_run(ROOT, connection, [*packed, *nodes(3)], print, log)
        command = ["flwr", "run", str(ROOT / "docs/example"), "--stream", *nodes(5)]
        example = subprocess.run(
            command, env=connection.env, capture_output=True, text=True, check=True
        )
    run(tmp_path / "local", "strategies=[fsl]")
    assert identical(model(tmp_path / "plain"), model(tmp_path / "local"))
    losses = json.loads(example.stdout.partition("Loss by round: ")[2].splitlines()[0])
    assert len(set(losses)) == 5 and losses == sorted(losses, reverse=True)
