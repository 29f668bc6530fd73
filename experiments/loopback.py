"""The commands of docs/deployment.md, with every machine being this one."""

import subprocess
from contextlib import ExitStack
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from experiments.certificates import PEM, UNENCRYPTED, write_certificate
from experiments.common import FLWR_FSL
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.launch.supervisor import Supervised


class Loopback:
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
        return self._start(
            name,
            *("flower-supernode", "--superlink", f"127.0.0.1:{self._port}"),
            *("--root-certificates", "tls.pem", "--auth-supernode-private-key", f"{name}.auth"),
            *("--port", flower_cli.free_port(), "--node-config", config),
        )

    def member(self, name: str, config: str) -> Supervised:
        files = f'fsl-federation="{self.folder}/federation.toml" fsl-key="{self.folder}/{name}.key"'
        return self.node(name, f"{files} {config}")

    def database_node(self, name: str) -> Supervised:
        return self.member(name, f'fsl-store="{self.folder}/{name}.sqlite"')

    def database_server(self, name: str) -> Supervised:
        return self._start(
            name,
            *(*FLWR_FSL, "serve", f"--key={name}.key", f"--store={name}.sqlite"),
            *("--federation=federation.toml", "--tls-certificate=tls.pem", "--tls-key=tls.key"),
        )

    def _start(self, name: str, *command: object) -> Supervised:
        log = self._stack.enter_context((self.folder / f"{name}.log").open("a"))
        return self._stack.enter_context(
            Supervised([*map(str, command)], self.env, log, self.folder)
        )
