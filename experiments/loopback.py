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
    """A SuperLink with TLS and node authentication, and the means to start parties beside it.

    All keys and logs go into `folder`, and every process ends when `stack` is closed. Flower's
    commands know the SuperLink by the name "loopback".
    """

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder = folder
        self.env = flower_cli.offline_environment(folder)
        self._stack = stack
        self._port = flower_cli.free_port()
        write_certificate(folder)
        connection = {
            "address": f"127.0.0.1:{self._port}",
            "root-certificates": str(folder / "tls.pem"),
        }
        flower_cli.add_connection(self.env, "loopback", **connection)
        self._start_superlink()

    def call(self, *command: object, check: bool = True) -> subprocess.CompletedProcess:
        """Run a command to its end in the folder. With `check`, its failure ends the script."""
        words = [str(word) for word in command]
        done = subprocess.run(words, env=self.env, cwd=self.folder, capture_output=True, text=True)
        if check and done.returncode:
            raise SystemExit(f"{command} failed:\n{done.stdout}{done.stderr}")
        return done

    def node(self, name: str, config: str) -> Supervised:
        """Register a SuperNode with a new key, and start it with this node config."""
        self._write_authentication_key(name)
        self.call("flwr", "supernode", "register", f"{name}.auth.pub", "loopback")
        command = ["flower-supernode", "--superlink", f"127.0.0.1:{self._port}"]
        command += ["--root-certificates", "tls.pem"]
        command += ["--auth-supernode-private-key", f"{name}.auth"]
        command += ["--port", str(flower_cli.free_port())]
        command += ["--node-config", config]
        return self._start(name, command)

    def member(self, name: str, config: str) -> Supervised:
        """Start a SuperNode that has the federation file and the key of the party `name`."""
        federation = f'fsl-federation="{self.folder}/federation.toml"'
        key = f'fsl-key="{self.folder}/{name}.key"'
        return self.node(name, f"{federation} {key} {config}")

    def database_node(self, name: str) -> Supervised:
        return self.member(name, f'fsl-store="{self.folder}/{name}.sqlite"')

    def database_server(self, name: str) -> Supervised:
        command = [
            *FLWR_FSL,
            "serve",
            f"--key={name}.key",
            f"--store={name}.sqlite",
            "--federation=federation.toml",
            "--tls-certificate=tls.pem",
            "--tls-key=tls.key",
        ]
        return self._start(name, command)

    def _start_superlink(self) -> None:
        command = ["flower-superlink", "--host", "127.0.0.1", "--port", str(self._port)]
        command += ["--ssl-ca-certfile", "tls.pem"]
        command += ["--ssl-certfile", "tls.pem"]
        command += ["--ssl-keyfile", "tls.key"]
        command += ["--enable-supernode-auth", "--disable-runtime-dependency-installation"]
        superlink = self._start("superlink", command)
        flower_cli.wait_for_port(self._port, superlink, self.folder / "superlink.log")

    def _write_authentication_key(self, name: str) -> None:
        """Write the key pair by which the SuperLink knows a node. FSL's own keys are others."""
        key = ec.generate_private_key(ec.SECP384R1())
        public = key.public_key().public_bytes(
            serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
        )
        private = key.private_bytes(PEM, serialization.PrivateFormat.OpenSSH, UNENCRYPTED)
        (self.folder / f"{name}.auth.pub").write_bytes(public)
        (self.folder / f"{name}.auth").write_bytes(private)

    def _start(self, name: str, command: list[str]) -> Supervised:
        log = self._stack.enter_context((self.folder / f"{name}.log").open("a"))
        return self._stack.enter_context(Supervised(command, self.env, log, self.folder))
