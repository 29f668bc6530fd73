"""Drives Flower's own commands: a private SuperLink that stays on this machine, and `flwr run`."""

import os
import re
import site
import socket
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.launch.supervisor import Supervised
from flwr_fsl.experiment.results import log_stream
from flwr_fsl.recsys.movielens import cache_dir

_START_SECONDS = 120
# Ray adds about 70 characters to this, for sockets whose paths may have 107.
_LONGEST_RAY_FOLDER = 32


@dataclass(frozen=True)
class Connection:
    name: str
    env: Mapping[str, str]
    deployed: bool


def quiet_environment() -> dict[str, str]:
    """This process's environment, with this Python's commands and without Flower's calls home."""
    return {
        **os.environ,
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]),
        "PYTHONUNBUFFERED": "1",
        "PYTHONIOENCODING": "utf-8",
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
    }


def offline_environment(home: Path) -> dict[str, str]:
    """For a Flower and a Ray that have `home` to themselves, and reach only loopback."""
    # Without this file Ray asks the cloud providers' metadata addresses where it is.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    env = {k: v for k, v in quiet_environment().items() if not k.lower().endswith("_proxy")}
    env.pop("RAY_ADDRESS", None)
    if len(str(home)) <= _LONGEST_RAY_FOLDER:
        env["RAY_TMPDIR"] = str(home)
    return env | {
        # What would otherwise move with HOME.
        "FLWR_FSL_CACHE": str(cache_dir().absolute()),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
        "PYTHONUSERBASE": site.getuserbase(),
        "HOME": str(home),
        "FLWR_HOME": str(home / "flwr"),
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def add_connection(env: Mapping[str, str], name: str, **fields: object) -> None:
    path = Path(env["FLWR_HOME"]) / "config.toml"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps({"superlink": {"default": name, name: fields}}))


def wait_for_port(port: int, server: Supervised, log: Path) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline and server.is_running():
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.1)
    raise RunStoppedError(
        f"The SuperLink did not start:\n{log.read_text(errors='replace')[-2000:]}"
    )


@contextmanager
def simulation() -> Iterator[Connection]:
    """A SuperLink for one simulation. Flower's shared one would stay, with its first settings."""
    home, port = Path(tempfile.mkdtemp(prefix="fsl-")), free_port()
    env, log = offline_environment(home), home / "superlink.log"
    add_connection(env, "simulation", address=f"127.0.0.1:{port}", insecure=True)
    command = [
        "flower-superlink",
        "--insecure",
        "--simulation",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
    ]
    with log.open("w") as output, Supervised(command, env, output, home, remove=home) as server:
        wait_for_port(port, server, log)
        yield Connection("simulation", env, deployed=False)


def deployment(name: str) -> Connection:
    return Connection(name, quiet_environment(), deployed=True)


@contextmanager
def thin_app(server: str, client: str, config: Mapping[str, str]) -> Iterator[Path]:
    """A Flower app that only names the installed package's apps, so it needs no checkout."""
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch:
        folder = Path(scratch) / "flwr-fsl"
        folder.mkdir()
        components = {"serverapp": server, "clientapp": client}
        project = {
            "name": "flwr-fsl-app",
            "version": "1.0.0",
            "description": "flwr-fsl",
            "license": "Apache-2.0",
        }
        app = {"publisher": "flwr-fsl", "components": components, "config": dict(config)}
        text = tomli_w.dumps({"project": project, "tool": {"flwr": {"app": app}}})
        (folder / "pyproject.toml").write_text(text, encoding="utf-8")
        yield folder


def flwr_run(
    app: Path,
    connection: Connection,
    options: Sequence[str],
    say: log_stream.Say,
    log: list[str],
) -> None:
    """Run an app to its end, and fail if it did. All of Flower's output is added to `log`."""
    command = ["flwr", "run", str(app), connection.name, "--stream", *options]
    with ExitStack() as stack:
        if connection.deployed:
            stack.push(
                lambda kind, *_: _stop(connection, log) if kind is KeyboardInterrupt else None
            )
        output = stack.enter_context(
            Supervised(command, connection.env, subprocess.PIPE)
        ).process.stdout
        assert output

        def lines() -> Iterator[str]:
            for line in output:
                log.append(line)
                yield line

        if not log_stream.follow(lines(), say):
            raise RunStoppedError("The Flower run failed. Its log ends:\n" + "".join(log[-25:]))


def _stop(connection: Connection, log: list[str]) -> None:
    """A deployed run would go on without its launcher."""
    if started := re.search(r"started run (\d+)", "".join(log)):
        subprocess.run(
            ["flwr", "stop", started[1], connection.name], env=connection.env, check=False
        )
