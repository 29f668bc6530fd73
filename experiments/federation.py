"""A real federation on loopback, with TLS and SuperNode authentication, that loses a database.

    python -m experiments.federation [--short]

It starts a SuperLink, four database SuperNodes and three clients, and trains. After round 1 it
kills a database, deletes its store and puts a node with a new key in its place. The owner's
export must equal the model of a run with embedded databases, bit for bit.
"""

import argparse
import datetime
import ipaddress
import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import torch
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from experiments.common import FLWR_FSL, identical, model, run
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.launch.supervisor import Supervised

DATABASES, CLIENTS, VICTIM = 4, 3, 2
PEM, UNENCRYPTED = serialization.Encoding.PEM, serialization.NoEncryption()


def write_certificate(folder: Path) -> None:
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "superlink")])
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now)
        .not_valid_after(now + datetime.timedelta(days=1))
        .add_extension(loopback, critical=False)
        .sign(key, hashes.SHA256())
    )
    (folder / "tls.pem").write_bytes(certificate.public_bytes(PEM))
    (folder / "tls.key").write_bytes(
        key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, UNENCRYPTED)
    )


class Loopback:
    """The commands of docs/deployment.md, with every machine being this one."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder, self._stack, self._port = folder, stack, flower_cli.free_port()
        self.env = flower_cli.offline_environment(folder)
        write_certificate(folder)
        connection = {
            "address": f"127.0.0.1:{self._port}",
            "root-certificates": str(folder / "tls.pem"),
        }
        flower_cli.add_connection(self.env, "loopback", **connection)
        superlink = self._start(
            "superlink",
            *("flower-superlink", "--host", "127.0.0.1", "--port", self._port),
            *(
                "--ssl-ca-certfile",
                "tls.pem",
                "--ssl-certfile",
                "tls.pem",
                "--ssl-keyfile",
                "tls.key",
            ),
            *("--enable-supernode-auth", "--disable-runtime-dependency-installation"),
        )
        flower_cli.wait_for_port(self._port, superlink, folder / "superlink.log")

    def call(self, *command: object, check: bool = True) -> subprocess.CompletedProcess:
        done = subprocess.run(
            [*map(str, command)], env=self.env, cwd=self.folder, capture_output=True, text=True
        )
        if check and done.returncode:
            raise SystemExit(f"{command} failed:\n{done.stdout}{done.stderr}")
        return done

    def node(self, name: str, config: str) -> Supervised:
        key = ec.generate_private_key(ec.SECP384R1())
        public = key.public_key().public_bytes(
            serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
        )
        (self.folder / f"{name}.auth.pub").write_bytes(public)
        (self.folder / f"{name}.auth").write_bytes(
            key.private_bytes(PEM, serialization.PrivateFormat.OpenSSH, UNENCRYPTED)
        )
        self.call("flwr", "supernode", "register", f"{name}.auth.pub", "loopback")
        pinned = (
            f'fsl-federation="{self.folder}/federation.toml" fsl-key="{self.folder}/{name}.key"'
        )
        return self._start(
            name,
            *("flower-supernode", "--superlink", f"127.0.0.1:{self._port}"),
            *("--root-certificates", "tls.pem", "--auth-supernode-private-key", f"{name}.auth"),
            *("--port", flower_cli.free_port(), "--node-config", f"{pinned} {config}"),
        )

    def database(self, name: str) -> Supervised:
        return self.node(name, f'fsl-store="{self.folder}/{name}.sqlite"')

    def _start(self, name: str, *command: object) -> Supervised:
        log = self._stack.enter_context((self.folder / f"{name}.log").open("w"))
        return self._stack.enter_context(
            Supervised([*map(str, command)], self.env, log, self.folder)
        )


def replace_database(loopback: Loopback, victim: Supervised) -> None:
    victim.kill()
    (loopback.folder / f"database-{VICTIM}.sqlite").unlink()
    loopback.call(*FLWR_FSL, "keygen", "spare.key")
    loopback.call(
        *FLWR_FSL,
        "federation",
        "replace",
        "federation.toml",
        "--database",
        VICTIM,
        "--key",
        "spare.pub",
    )
    loopback.database("spare")
    print(
        f"Killed database {VICTIM}, deleted its store and started a node with a new key.",
        flush=True,
    )


def exercise(loopback: Loopback, experiment: list[str]) -> dict[str, bool]:
    folder = loopback.folder
    databases = [f"database-{index}" for index in range(DATABASES)]
    clients = [f"client-{index}" for index in range(CLIENTS)]
    loopback.call(*FLWR_FSL, "keygen", *(f"{name}.key" for name in ["owner", *databases, *clients]))
    members = [f"--{name.partition('-')[0]}={name}.pub" for name in ["owner", *databases, *clients]]
    loopback.call(*FLWR_FSL, "federation", "create", *members)
    nodes = [loopback.database(name) for name in databases]
    for index, name in enumerate(clients):
        loopback.node(name, f'partition-id={index} fsl-state="{folder}/{name}"')

    deployed = [
        "databases=nodes",
        "deployment.superlink=loopback",
        "deployment.federation=federation.toml",
    ]
    command = [*FLWR_FSL, "run", *experiment, *deployed, "timeout=60", "output_dir=run"]
    with subprocess.Popen(
        command, env=loopback.env, cwd=folder, stdout=subprocess.PIPE, text=True
    ) as training:
        for line in training.stdout:
            print(line, end="", flush=True)
            if line.startswith("fsl round 1/") and "clients" in line:
                replace_database(loopback, nodes[VICTIM])
    if training.returncode:
        return {"the run finished": False}

    health = loopback.call(
        *FLWR_FSL, "status", "--superlink", "loopback", "--federation", "federation.toml"
    )
    print(health.stdout)
    export = [
        *FLWR_FSL,
        "export",
        "run/fsl/model.sealed",
        "--federation",
        "federation.toml",
        "--key",
    ]
    stranger = loopback.call(*export, "client-0.key", check=False)
    loopback.call(*export, "owner.key")
    run(folder / "embedded", *experiment, "runtime=local", quiet=True)
    summary = json.loads((folder / "run/summary.json").read_text())["fsl"]
    print(f"Median exchanges a round, repairs included: {summary['exchanges']}")
    return {
        "the replacement was rebuilt": summary["events"]["repairs"] > 0
        and "4 of 4 are current" in health.stdout,
        "only the owner can export": stranger.returncode != 0
        and "not the owner's key" in stranger.stderr,
        "the coordinator has no model": not (folder / "run/fsl/model.npz").exists(),
        "the export equals the embedded run's model": identical(
            torch.load(folder / "model.pt", weights_only=True), model(folder / "embedded")
        ),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="two rounds on synthetic data")
    short = ["data=synthetic", "data.items=500", "rounds=2", "eval_every=0"]
    experiment = [
        f"clients={CLIENTS}",
        "strategies=[fsl]",
        *(short if parser.parse_args().short else ["rounds=5"]),
    ]
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch, ExitStack() as stack:
        checks = exercise(Loopback(Path(scratch), stack), experiment)
        if not all(checks.values()):
            for log in Path(scratch).glob("*.log"):
                print(f"--- {log.name}\n{log.read_text()[-1500:]}")
    for name, passed in checks.items():
        print(f"{'ok' if passed else 'FAILED'}: {name}")
    return int(not all(checks.values()))


if __name__ == "__main__":
    sys.exit(main())
