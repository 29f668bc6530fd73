"""A real federation on loopback, with TLS and SuperNode authentication, that loses databases.

    python -m experiments.federation [--short] [--databases nodes] [--timing]

It starts a SuperLink, three SuperNodes and four database servers, and trains. After round 1 one
server gets `kill -9`, and is started again once it is missed. After round 3 another loses its
store, and one with a new key takes its place. The owner's export must equal the model of a run with
embedded databases, bit for bit. With `--databases nodes` they are SuperNodes, and one is replaced.

`--timing` loses nothing. On one SuperLink it times FSL and FedAvg, first with `flwr-fsl client` on
the clients and then with SuperNodes.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch

from experiments.common import FLWR_FSL, identical, markdown, model, run
from experiments.loopback import Loopback, StartNode, terminate
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.launch.supervisor import Supervised

DATABASES = [f"database-{index}" for index in range(4)]
CLIENTS = 3
# These are the numbers of the database that is killed and of the one that is replaced.
KILLED = 1
REPLACED = 2


class Federation:
    """The keys, the federation file and the running processes of all parties.

    `kind` is "servers" or "nodes", and says what the databases are. `overrides` are the settings
    that make a run use this federation. The clients run once `start_clients` is called.
    The federation file pins the protocol's parameters that the overrides in `pinned` give.
    """

    def __init__(
        self, loopback: Loopback, kind: str, clients: int = CLIENTS, pinned: Sequence[str] = ()
    ) -> None:
        self.loopback = loopback
        self.folder = loopback.folder
        self.has_servers = kind == "servers"
        self.client_names = [f"client-{index}" for index in range(clients)]
        self._create_keys_and_file(pinned)
        self.databases = [self._start_database(name) for name in DATABASES]
        self.clients: list[Supervised] = []
        self.overrides = [
            "strategies=[fsl]",
            f"databases={kind}",
            "deployment.federation=federation.toml",
        ]
        if self.has_servers:
            self.overrides.append("deployment.coordinator_key=coordinator.key")
            self.overrides.append("deployment.root_certificates=tls.pem")

    def start_clients(self, start: StartNode, *, as_members: bool = True) -> None:
        """Stop any clients that run, and start them all. Only members have the federation file."""
        terminate(self.clients)
        self.clients = []
        for index, name in enumerate(self.client_names):
            config = f"partition-id={index}"
            if as_members:
                config += f' fsl-state="{self.folder}/{name}" {self.loopback.member_config(name)}'
            self.clients.append(start(name, config))

    def export(self, name: str) -> dict[str, torch.Tensor]:
        """The model of a finished run, as its owner exports it."""
        sealed = f"{name}/fsl/model.sealed"
        self.fsl("export", sealed, "--federation=federation.toml", "--key=owner.key")
        return torch.load(self.folder / "model.pt", weights_only=True)

    def empty_databases(self) -> None:
        """Start the databases anew with no store, since a store holds only one model."""
        terminate(self.databases)
        for name in DATABASES:
            (self.folder / f"{name}.sqlite").unlink(missing_ok=True)
        self.databases = [self._start_database(name) for name in DATABASES]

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

    def _create_keys_and_file(self, pinned: Sequence[str]) -> None:
        names = ["owner"]
        addresses = []
        if self.has_servers:
            names.append("coordinator")
            addresses = [f"--address=https://127.0.0.1:{flower_cli.free_port()}" for _ in DATABASES]
        names += DATABASES + self.client_names
        key_files = [f"{name}.key" for name in names]
        self.fsl("keygen", "spare.key", *key_files)
        members = []
        for name in names:
            role = name.partition("-")[0]
            members.append(f"--{role}={name}.pub")
        self.fsl("federation", "create", *members, *addresses, *pinned)

    def _start_database(self, name: str) -> Supervised:
        if self.has_servers:
            return self.loopback.database_server(name)
        return self.loopback.database_node(name)


def with_losses(federation: Federation, experiment: list[str]) -> dict[str, bool]:
    """Train while databases are lost, and return whether each check has passed, by its name."""
    folder = federation.folder
    federation.start_clients(federation.loopback.supernode)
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
    exported = federation.export("run")
    run(folder / "embedded", *experiment, "strategies=[fsl]", "runtime=local", quiet=True)
    embedded = model(folder / "embedded")
    return {
        "every loss took place": not pending_losses,
        "the replacement was rebuilt": was_rebuilt,
        "only the owner can export": stranger_was_refused,
        "the coordinator has no model": not (folder / "run/fsl/model.npz").exists(),
        "the export equals the embedded run's model": identical(exported, embedded),
    }


def time_both_strategies(
    federation: Federation, name: str, experiment: list[str], start: StartNode
) -> dict[str, dict]:
    """Train with FSL and then with FedAvg, on nodes that `start` starts. Returns the summaries."""
    federation.start_clients(start)
    summaries = federation.train(f"{name}-fsl", experiment + federation.overrides, after={})
    # A node that has a federation file refuses FedAvg.
    federation.start_clients(start, as_members=False)
    summaries |= federation.train(f"{name}-fedavg", [*experiment, "strategies=[fedavg]"], after={})
    return summaries


def on_both_kinds_of_node(federation: Federation, experiment: list[str]) -> dict[str, bool]:
    """Time a round of FSL and one of FedAvg on each kind, and return whether all runs finished."""
    loopback = federation.loopback
    start_client = partial(loopback.client, settings=experiment)
    ours = time_both_strategies(federation, "client", experiment, start_client)
    federation.empty_databases()
    flowers = time_both_strategies(federation, "supernode", experiment, loopback.supernode)

    rows = [["Seconds a round", "`flwr-fsl client`", "SuperNodes", "Times faster"]]
    for strategy, title in {"fsl": "FSL", "fedavg": "FedAvg"}.items():
        if strategy not in ours or strategy not in flowers:
            return {"all runs finished": False}
        with_client = ours[strategy]["seconds_per_round"]
        with_supernodes = flowers[strategy]["seconds_per_round"]
        speed_up = with_supernodes / with_client
        rows.append([title, f"{with_client:.2f}", f"{with_supernodes:.2f}", f"{speed_up:.1f}"])
    print(markdown(rows))
    print(f"A round of FSL has {ours['fsl']['exchanges']:g} exchanges.")
    return {"all runs finished": True}


def rounds_for(arguments: argparse.Namespace) -> int:
    if arguments.timing:
        # The first round is not timed, since a client loads its data and torch in it.
        return 2 if arguments.short else 3
    return 4 if arguments.short else 6


def experiment_overrides(arguments: argparse.Namespace) -> list[str]:
    overrides = [f"clients={CLIENTS}"]
    if arguments.short:
        overrides += ["data=synthetic", "data.items=500"]
    overrides.append(f"rounds={rounds_for(arguments)}")
    if arguments.short or arguments.timing:
        overrides.append("eval_every=0")
    return overrides


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="fewer rounds, on synthetic data")
    parser.add_argument("--databases", choices=["servers", "nodes"], default="servers")
    parser.add_argument("--timing", action="store_true", help="time a round on both kinds of node")
    arguments = parser.parse_args()
    experiment = experiment_overrides(arguments)
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        federation = Federation(Loopback(Path(scratch), stack), arguments.databases)
        if arguments.timing:
            checks = on_both_kinds_of_node(federation, experiment)
        else:
            checks = with_losses(federation, experiment)
        return federation.loopback.report(checks)


if __name__ == "__main__":
    sys.exit(main())
