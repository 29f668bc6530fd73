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

DATABASES = [f"database-{index}" for index in range(4)]
CLIENTS = [f"client-{index}" for index in range(3)]
KILLED, REPLACED = 1, 2


class Federation:
    def __init__(self, loopback: Loopback, kind: str) -> None:
        self.loopback, self.folder, servers = loopback, loopback.folder, kind == "servers"
        names = ["owner", *["coordinator"] * servers, *DATABASES, *CLIENTS]
        self.fsl("keygen", "spare.key", *(f"{name}.key" for name in names))
        members = [f"--{name.partition('-')[0]}={name}.pub" for name in names]
        ports = [flower_cli.free_port() for _ in DATABASES * servers]
        self.fsl(
            "federation", "create", *members, *(f"--address=https://127.0.0.1:{p}" for p in ports)
        )
        self._start = loopback.database_server if servers else loopback.database_node
        self.databases = [self._start(name) for name in DATABASES]
        self.clients = [
            loopback.member(name, f'partition-id={index} fsl-state="{self.folder}/{name}"')
            for index, name in enumerate(CLIENTS)
        ]
        self.overrides = [
            "strategies=[fsl]",
            f"databases={kind}",
            "deployment.federation=federation.toml",
        ]
        self._asking = ["--superlink=loopback"]
        if servers:
            self.overrides += ["deployment.coordinator_key=coordinator.key"]
            self.overrides += ["deployment.root_certificates=tls.pem"]
            self._asking = ["--key=coordinator.key", "--root-certificates=tls.pem"]

    def fsl(self, *arguments: object, check: bool = True) -> subprocess.CompletedProcess:
        return self.loopback.call(*FLWR_FSL, *arguments, check=check)

    def train(self, name: str, overrides: list[str], after: dict[str, Callable[[], None]]) -> dict:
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
                for pattern in [pattern for pattern in after if re.match(pattern, line)]:
                    after.pop(pattern)()
        summary = self.folder / name / "summary.json"
        return {} if training.returncode else json.loads(summary.read_text())

    def health(self) -> str:
        return self.fsl("status", "--federation=federation.toml", *self._asking).stdout

    def kill(self) -> None:
        self.databases[KILLED].kill()
        print(f"Killed database {KILLED}.", flush=True)

    def restart(self) -> None:
        self._start(DATABASES[KILLED])
        print(f"Started database {KILLED} again.", flush=True)

    def replace(self) -> None:
        self.databases[REPLACED].kill()
        (self.folder / f"{DATABASES[REPLACED]}.sqlite").unlink()
        self.fsl(
            "federation", "replace", "federation.toml", f"--database={REPLACED}", "--key=spare.pub"
        )
        self._start("spare")
        print(f"Deleted database {REPLACED}'s store, and started one with a new key.", flush=True)


def with_losses(federation: Federation, experiment: list[str], kind: str) -> dict[str, bool]:
    folder = federation.folder
    losses = {"fsl round 1/.* clients": federation.replace}
    if kind == "servers":
        losses = {
            "fsl round 1/.* clients": federation.kill,
            f"Warning: Database {KILLED} dropped out": federation.restart,
            "fsl round 3/.* clients": federation.replace,
        }
    summary = federation.train("run", experiment + federation.overrides, losses)
    if not summary:
        return {"the run finished": False}
    print(health := federation.health())
    export = ["export", "run/fsl/model.sealed", "--federation=federation.toml", "--key"]
    stranger = federation.fsl(*export, "client-0.key", check=False)
    federation.fsl(*export, "owner.key")
    run(folder / "embedded", *experiment, "strategies=[fsl]", "runtime=local", quiet=True)
    events = summary["fsl"]["events"]
    return {
        "every loss took place": not losses,
        # The killed one needs a repair only if it is back too late for the round's write.
        "the replacement was rebuilt": events["repairs"] > 0 and "4 of 4 are current" in health,
        "only the owner can export": stranger.returncode != 0
        and "not the owner's key" in stranger.stderr,
        "the coordinator has no model": not (folder / "run/fsl/model.npz").exists(),
        "the export equals the embedded run's model": identical(
            torch.load(folder / "model.pt", weights_only=True), model(folder / "embedded")
        ),
    }


def beside_fedavg(federation: Federation, experiment: list[str]) -> dict[str, bool]:
    """A node with a federation file answers no baseline, so the clients start again without."""
    ours = federation.train("run", experiment + federation.overrides, {}).get("fsl")
    for process in federation.clients + federation.databases:
        process.kill()
    listing = federation.loopback.call("flwr", "supernode", "list", "loopback", "--format=json")
    for node in json.loads(listing.stdout)["nodes"]:
        federation.loopback.call("flwr", "supernode", "unregister", node["node-id"], "loopback")
    for index, name in enumerate(CLIENTS):
        federation.loopback.node(f"plain-{name}", f"partition-id={index}")
    theirs = federation.train("plain", [*experiment, "strategies=[fedavg]"], {}).get("fedavg")
    if ours and theirs:
        seconds = ours["seconds_per_round"], theirs["seconds_per_round"]
        print(
            f"A round: FSL {seconds[0]:.1f} s in {ours['exchanges']:g} exchanges, FedAvg "
            f"{seconds[1]:.1f} s. That is {seconds[0] / seconds[1]:.2f} times."
        )
    return {"both runs finished": bool(ours and theirs)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="four rounds on synthetic data")
    parser.add_argument("--databases", choices=["servers", "nodes"], default="servers")
    parser.add_argument("--timing", action="store_true", help="compare a round with FedAvg's")
    arguments = parser.parse_args()
    short = ["data=synthetic", "data.items=500", "rounds=4", "eval_every=0"]
    full = ["rounds=6", *["eval_every=0"] * arguments.timing]
    experiment = [f"clients={len(CLIENTS)}", *(short if arguments.short else full)]
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        federation = Federation(Loopback(Path(scratch), stack), arguments.databases)
        if arguments.timing:
            checks = beside_fedavg(federation, experiment)
        else:
            checks = with_losses(federation, experiment, arguments.databases)
        if not all(checks.values()):
            for log in Path(scratch).glob("*.log"):
                print(f"--- {log.name}\n{log.read_text()[-1500:]}")
    for name, passed in checks.items():
        print(f"{'ok' if passed else 'FAILED'}: {name}")
    return int(not all(checks.values()))


if __name__ == "__main__":
    sys.exit(main())
