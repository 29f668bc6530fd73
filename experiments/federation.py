"""A real federation on loopback, with TLS and SuperNode authentication, that loses databases.

    python -m experiments.federation [--short] [--databases nodes] [--timing]

It starts a SuperLink, three clients and four database servers, and trains. After round 1 one
server gets `kill -9`, and is started again once it is missed. After round 3 another loses its
store, and one with a new key takes its place. The owner's export must equal the model of a run with
embedded databases, bit for bit. With `--databases nodes` they are SuperNodes, and one is replaced.

`--timing` loses nothing. It times FSL and then FedAvg, on the same SuperLink.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import torch

from experiments.common import FLWR_FSL, identical, model, run
from experiments.loopback import Loopback
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.launch.supervisor import Supervised

DATABASES = [f"database-{index}" for index in range(4)]
CLIENTS = [f"client-{index}" for index in range(3)]
# These are the numbers of the database that is killed and of the one that is replaced.
KILLED = 1
REPLACED = 2
# After a failure, this many characters from the end of each log are shown.
LOG_TAIL = 1500


class Federation:
    """The keys, the federation file and the running processes of all parties.

    `kind` is "servers" or "nodes", and says what the databases are. `overrides` are the settings
    that make a run use this federation.
    """

    def __init__(self, loopback: Loopback, kind: str) -> None:
        self.loopback = loopback
        self.folder = loopback.folder
        self.has_servers = kind == "servers"
        self._create_keys_and_file()
        self.databases = [self._start_database(name) for name in DATABASES]
        self.clients = [
            loopback.member(name, f'partition-id={index} fsl-state="{self.folder}/{name}"')
            for index, name in enumerate(CLIENTS)
        ]
        self.overrides = [
            "strategies=[fsl]",
            f"databases={kind}",
            "deployment.federation=federation.toml",
        ]
        if self.has_servers:
            self.overrides.append("deployment.coordinator_key=coordinator.key")
            self.overrides.append("deployment.root_certificates=tls.pem")

    def fsl(self, *arguments: object, check: bool = True) -> subprocess.CompletedProcess:
        """Run a `flwr-fsl` command in the federation's folder."""
        return self.loopback.call(*FLWR_FSL, *arguments, check=check)

    def train(self, name: str, overrides: list[str], after: dict[str, Callable[[], None]]) -> dict:
        """Run an experiment, and return its summary, which is empty if the run failed.

        Each action in `after` is taken once, when a line of the output fits its pattern. It is then
        removed, so the caller can see which actions never took place.
        """
        deployed = ["deployment.superlink=loopback", "timeout=60", f"output_dir={name}"]
        with subprocess.Popen(
            [*FLWR_FSL, "run", *overrides, *deployed],
            env=self.loopback.env,
            cwd=self.folder,
            stdout=subprocess.PIPE,
            text=True,
        ) as training:
            for line in training.stdout:
                print(line, end="", flush=True)
                due = [pattern for pattern in after if re.match(pattern, line)]
                for pattern in due:
                    action = after.pop(pattern)
                    action()
        if training.returncode:
            return {}
        return json.loads((self.folder / name / "summary.json").read_text())

    def health(self) -> str:
        """What `flwr-fsl status` says of the databases."""
        if self.has_servers:
            access = ["--key=coordinator.key", "--root-certificates=tls.pem"]
        else:
            access = ["--superlink=loopback"]
        return self.fsl("status", "--federation=federation.toml", *access).stdout

    def kill(self) -> None:
        self.databases[KILLED].kill()
        print(f"Killed database {KILLED}.", flush=True)

    def restart(self) -> None:
        self._start_database(DATABASES[KILLED])
        print(f"Started database {KILLED} again.", flush=True)

    def replace(self) -> None:
        self.databases[REPLACED].kill()
        (self.folder / f"{DATABASES[REPLACED]}.sqlite").unlink()
        self.fsl(
            "federation", "replace", "federation.toml", f"--database={REPLACED}", "--key=spare.pub"
        )
        self._start_database("spare")
        print(f"Deleted database {REPLACED}'s store, and started one with a new key.", flush=True)

    def _create_keys_and_file(self) -> None:
        names = ["owner"]
        addresses = []
        if self.has_servers:
            names.append("coordinator")
            addresses = [f"--address=https://127.0.0.1:{flower_cli.free_port()}" for _ in DATABASES]
        names += DATABASES + CLIENTS
        key_files = [f"{name}.key" for name in names]
        self.fsl("keygen", "spare.key", *key_files)
        members = []
        for name in names:
            role = name.partition("-")[0]
            members.append(f"--{role}={name}.pub")
        self.fsl("federation", "create", *members, *addresses)

    def _start_database(self, name: str) -> Supervised:
        if self.has_servers:
            return self.loopback.database_server(name)
        return self.loopback.database_node(name)


def with_losses(federation: Federation, experiment: list[str]) -> dict[str, bool]:
    """Train while databases are lost, and return whether each check has passed, by its name."""
    folder = federation.folder
    if federation.has_servers:
        pending_losses = {
            "fsl round 1/.* clients": federation.kill,
            f"Warning: Database {KILLED} dropped out": federation.restart,
            "fsl round 3/.* clients": federation.replace,
        }
    else:
        pending_losses = {"fsl round 1/.* clients": federation.replace}
    summary = federation.train("run", experiment + federation.overrides, after=pending_losses)
    if not summary:
        return {"the run finished": False}

    health = federation.health()
    print(health)
    # Only one repair is certain. The killed database needs none if it is back in time for a write.
    was_rebuilt = summary["fsl"]["events"]["repairs"] > 0 and "4 of 4 are current" in health

    export = ["export", "run/fsl/model.sealed", "--federation=federation.toml", "--key"]
    stranger = federation.fsl(*export, "client-0.key", check=False)
    stranger_was_refused = stranger.returncode != 0 and "not the owner's key" in stranger.stderr
    federation.fsl(*export, "owner.key")
    exported = torch.load(folder / "model.pt", weights_only=True)
    run(folder / "embedded", *experiment, "strategies=[fsl]", "runtime=local", quiet=True)
    embedded = model(folder / "embedded")
    return {
        "every loss took place": not pending_losses,
        "the replacement was rebuilt": was_rebuilt,
        "only the owner can export": stranger_was_refused,
        "the coordinator has no model": not (folder / "run/fsl/model.npz").exists(),
        "the export equals the embedded run's model": identical(exported, embedded),
    }


def beside_fedavg(federation: Federation, experiment: list[str]) -> dict[str, bool]:
    """Time a round of FSL and one of FedAvg, and return whether both runs have finished."""
    fsl = federation.train("run", experiment + federation.overrides, after={}).get("fsl")
    switch_to_plain_clients(federation)
    fedavg = federation.train("plain", [*experiment, "strategies=[fedavg]"], after={}).get("fedavg")
    if not fsl or not fedavg:
        return {"both runs finished": False}
    fsl_seconds = fsl["seconds_per_round"]
    fedavg_seconds = fedavg["seconds_per_round"]
    print(
        f"A round: FSL {fsl_seconds:.1f} s in {fsl['exchanges']:g} exchanges, FedAvg "
        f"{fedavg_seconds:.1f} s. That is {fsl_seconds / fedavg_seconds:.2f} times."
    )
    return {"both runs finished": True}


def switch_to_plain_clients(federation: Federation) -> None:
    """Start the clients anew without a federation file, since a node with one refuses FedAvg."""
    loopback = federation.loopback
    for process in federation.clients + federation.databases:
        process.kill()
    listing = loopback.call("flwr", "supernode", "list", "loopback", "--format=json")
    for node in json.loads(listing.stdout)["nodes"]:
        loopback.call("flwr", "supernode", "unregister", node["node-id"], "loopback")
    for index, name in enumerate(CLIENTS):
        loopback.node(f"plain-{name}", f"partition-id={index}")


def experiment_overrides(arguments: argparse.Namespace) -> list[str]:
    overrides = [f"clients={len(CLIENTS)}"]
    if arguments.short:
        overrides += ["data=synthetic", "data.items=500", "rounds=4"]
    else:
        overrides.append("rounds=6")
    if arguments.short or arguments.timing:
        overrides.append("eval_every=0")
    return overrides


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="four rounds on synthetic data")
    parser.add_argument("--databases", choices=["servers", "nodes"], default="servers")
    parser.add_argument("--timing", action="store_true", help="compare a round with FedAvg's")
    arguments = parser.parse_args()
    experiment = experiment_overrides(arguments)
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        federation = Federation(Loopback(Path(scratch), stack), arguments.databases)
        if arguments.timing:
            checks = beside_fedavg(federation, experiment)
        else:
            checks = with_losses(federation, experiment)
        all_passed = all(checks.values())
        if not all_passed:
            for log in Path(scratch).glob("*.log"):
                print(f"--- {log.name}\n{log.read_text()[-LOG_TAIL:]}")
    for name, passed in checks.items():
        verdict = "ok" if passed else "FAILED"
        print(f"{verdict}: {name}")
    return 0 if all_passed else 1


if __name__ == "__main__":
    sys.exit(main())
