"""The commands of docs/deployment.md, with every machine being this one."""

import os
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import psutil
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from experiments.certificates import PEM, UNENCRYPTED, write_certificate
from experiments.common import FLWR_FSL
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.launch.supervisor import Supervised

CHECKOUT = Path(__file__).parents[1]
BUILT_IN_APP = "flwr_fsl.experiment.client_app:app"
# Each party's processes have its name in this variable of their environment.
PARTY_VARIABLE = "LOOPBACK_PARTY"
CONNECTED = "Connected to the SuperLink"
# After a failure, this many characters from the end of each log are shown.
LOG_TAIL = 1500
_PATIENCE_SECONDS = 120
_POLL_SECONDS = 0.05

# This starts a node, given its name and its node config.
StartNode = Callable[[str, str], Supervised]


class Loopback:
    """A SuperLink with TLS, and the means to start parties beside it.

    All keys and logs go into `folder`, and every process ends when `stack` is closed. Flower's
    commands know the SuperLink by the name "loopback". `superlink_options` are its further options.
    """

    def __init__(
        self,
        folder: Path,
        stack: ExitStack,
        superlink_options: tuple[str, ...] = ("--enable-supernode-auth",),
    ) -> None:
        self.folder = folder
        self.env = flower_cli.offline_environment(folder)
        # The parties can import the apps in `experiments`, and leave nothing in the user's home.
        import_paths = [str(CHECKOUT), self.env.get("PYTHONPATH")]
        self.env["PYTHONPATH"] = os.pathsep.join(path for path in import_paths if path)
        self.env.pop("XDG_STATE_HOME", None)
        self.port = flower_cli.free_port()
        self._stack = stack
        self._superlink_options = superlink_options
        write_certificate(folder)
        connection = {
            "address": f"127.0.0.1:{self.port}",
            "root-certificates": str(folder / "tls.pem"),
        }
        flower_cli.add_connection(self.env, "loopback", **connection)
        self.start_superlink()

    def call(self, *command: object, check: bool = True) -> subprocess.CompletedProcess:
        """Run a command to its end in the folder. With `check`, its failure ends the script."""
        words = [str(word) for word in command]
        done = subprocess.run(words, env=self.env, cwd=self.folder, capture_output=True, text=True)
        if check and done.returncode:
            raise SystemExit(f"{command} failed:\n{done.stdout}{done.stderr}")
        return done

    def supernode(self, name: str, config: str) -> Supervised:
        """Start a SuperNode with this node config."""
        self.register(name)
        command = ["flower-supernode", *self.connection_options(name, self.port)]
        command += ["--port", str(flower_cli.free_port())]
        command += ["--node-config", config]
        return self.start(name, command)

    def client(
        self,
        name: str,
        config: str,
        app: str = BUILT_IN_APP,
        port: int | None = None,
        settings: Sequence[str] = (),
    ) -> Supervised:
        """Start `flwr-fsl client` with this node config. `port` may be that of a relay.

        A client with a federation file takes the built-in app's overrides from `settings`.
        """
        self.register(name)
        command = [*FLWR_FSL, "client", *self.connection_options(name, port or self.port)]
        command += ["--app", app]
        command += ["--node-config", config]
        if "fsl-federation" in config:
            command += settings
        return self.start(name, command)

    def connection_options(self, name: str, port: int) -> list[str]:
        """The options by which either kind of node reaches the SuperLink."""
        return [
            f"--superlink=127.0.0.1:{port}",
            "--root-certificates=tls.pem",
            f"--auth-supernode-private-key={name}.auth",
        ]

    def register(self, name: str) -> None:
        """Give a node a key and register that, unless it has one."""
        if not (self.folder / f"{name}.auth").exists():
            self.write_authentication_key(name)
            self.call("flwr", "supernode", "register", f"{name}.auth.pub", "loopback")

    def member_config(self, name: str) -> str:
        """The node config that gives a node the federation file and the key of the party `name`."""
        return f'fsl-federation="{self.folder}/federation.toml" fsl-key="{self.folder}/{name}.key"'

    def database_node(self, name: str) -> Supervised:
        store = f'fsl-store="{self.folder}/{name}.sqlite"'
        return self.supernode(name, f"{self.member_config(name)} {store}")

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
        return self.start(name, command)

    def start_superlink(self) -> None:
        command = ["flower-superlink", "--host", "127.0.0.1", "--port", str(self.port)]
        command += ["--ssl-ca-certfile", "tls.pem"]
        command += ["--ssl-certfile", "tls.pem"]
        command += ["--ssl-keyfile", "tls.key"]
        command += ["--disable-runtime-dependency-installation", *self._superlink_options]
        self.superlink = self.start("superlink", command)
        flower_cli.wait_for_port(self.port, self.superlink, self.folder / "superlink.log")

    def write_authentication_key(self, name: str) -> None:
        """Write the key pair by which the SuperLink knows a node. FSL's own keys are others."""
        key = ec.generate_private_key(ec.SECP384R1())
        public = key.public_key().public_bytes(
            serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
        )
        private = key.private_bytes(PEM, serialization.PrivateFormat.OpenSSH, UNENCRYPTED)
        (self.folder / f"{name}.auth.pub").write_bytes(public)
        (self.folder / f"{name}.auth").write_bytes(private)

    def start(self, name: str, command: list[str]) -> Supervised:
        log = self._stack.enter_context((self.folder / f"{name}.log").open("a"))
        env = self.env | {PARTY_VARIABLE: name}
        return self._stack.enter_context(Supervised(command, env, log, self.folder))

    def log(self, name: str) -> str:
        """All that a party has logged, through all its starts."""
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def wait_for_log(self, name: str, text: str, times: int = 1) -> bool:
        """Wait until a party has logged `text` so many times. Returns False if it does not."""
        return wait_until(lambda: self.log(name).count(text) >= times)

    def report(self, checks: dict[str, bool]) -> int:
        """Print each check's verdict, after the logs if any has failed. Returns the exit code."""
        all_passed = all(checks.values())
        if not all_passed:
            for log in sorted(self.folder.glob("*.log")):
                print(f"--- {log.name}\n{self.log(log.stem)[-LOG_TAIL:]}")
        for name, passed in checks.items():
            verdict = "ok" if passed else "FAILED"
            print(f"{verdict}: {name}")
        return 0 if all_passed else 1


def wait_until(is_done: Callable[[], bool]) -> bool:
    """Wait for a condition, and return False if it takes too long."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not is_done():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def process_of(party: Supervised) -> psutil.Process:
    """The process that runs a party's command, below its supervisor."""
    [process] = psutil.Process(party.process.pid).children()
    return process


def terminate(parties: list[Supervised]) -> list[int]:
    """Send the parties SIGTERM, and return their exit codes."""
    for party in parties:
        process_of(party).terminate()
    return [party.process.wait(_PATIENCE_SECONDS) for party in parties]
