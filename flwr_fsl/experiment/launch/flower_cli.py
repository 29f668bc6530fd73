"""Drives Flower's own commands: a SuperLink of our own that stays on loopback, and `flwr run`."""

import os
import re
import site
import socket
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.launch.deployed_run import DeployedRun
from flwr_fsl.experiment.launch.supervisor import Supervised
from flwr_fsl.experiment.results import log_stream
from flwr_fsl.recsys.movielens import cache_dir
from flwr_fsl.servers.heap import with_reused_heap

_LOOPBACK = "127.0.0.1"
_START_SECONDS = 120
_POLL_SECONDS = 0.1
# A socket's path may have 107 characters, and Ray adds about 70 to the path of its folder.
_LONGEST_RAY_FOLDER = 32
# An error shows so much of the end of a log.
_SUPERLINK_LOG_CHARACTERS = 2000
_RUN_LOG_LINES = 25
# These are Flower's states of a run that is over and has not failed.
_ENDINGS = {
    "finished:stopped": "was stopped",
    "finished:completed": "ended without saying that it had finished",
}


@dataclass(frozen=True)
class Connection:
    """A SuperLink's name in Flower's configuration, and an environment in which `flwr` finds it."""

    name: str
    env: Mapping[str, str]
    deployed: bool


def quiet_environment() -> dict[str, str]:
    """This process's environment, with this Python's commands and without Flower's calls home."""
    own_commands = sysconfig.get_path("scripts")
    return {
        **os.environ,
        "PATH": os.pathsep.join([own_commands, os.environ.get("PATH", "")]),
        "PYTHONUNBUFFERED": "1",
        "PYTHONIOENCODING": "utf-8",
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
    }


def offline_environment(home: Path) -> dict[str, str]:
    """The environment for a Flower and a Ray that have `home` to themselves and stay offline."""
    # Without this file Ray asks the cloud providers' metadata addresses where it is.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    env = {
        name: value
        for name, value in quiet_environment().items()
        if not name.lower().endswith("_proxy") and name != "RAY_ADDRESS"
    }
    if len(str(home)) <= _LONGEST_RAY_FOLDER:
        env["RAY_TMPDIR"] = str(home)
    return env | {
        # These three folders stay where they are, though HOME moves.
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
        probe.bind((_LOOPBACK, 0))  # For port 0, the system chooses one.
        _, port = probe.getsockname()
        return int(port)


def add_connection(env: Mapping[str, str], name: str, **fields: object) -> None:
    """Write a Flower configuration for this environment, with one SuperLink as its default."""
    path = Path(env["FLWR_HOME"]) / "config.toml"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps({"superlink": {"default": name, name: fields}}))


def wait_for_port(port: int, server: Supervised, log: Path) -> None:
    """Return once a SuperLink listens. If it ends or takes too long, raise with its `log`."""
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline and server.is_running():
        if _is_listening(port):
            return
        time.sleep(_POLL_SECONDS)
    end_of_log = log.read_text(errors="replace")[-_SUPERLINK_LOG_CHARACTERS:]
    raise RunStoppedError(f"The SuperLink did not start:\n{end_of_log}")


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_LOOPBACK, port)) == 0


@contextmanager
def simulation() -> Iterator[Connection]:
    """A SuperLink for one simulation.

    The one that `flwr run` starts by itself would stay running, and give every later run the
    environment and working directory of the first.
    """
    home = Path(tempfile.mkdtemp(prefix="fsl-"))
    log = home / "superlink.log"
    port = free_port()
    env = with_reused_heap(offline_environment(home))
    add_connection(env, "simulation", address=f"{_LOOPBACK}:{port}", insecure=True)
    address_options = ["--host", _LOOPBACK, "--port", str(port)]
    command = ["flower-superlink", "--insecure", "--simulation", *address_options]
    with (
        log.open("w") as output,
        Supervised(command, env, output, cwd=home, remove=home) as superlink,
    ):
        wait_for_port(port, superlink, log)
        yield Connection("simulation", env, deployed=False)


def deployment(name: str) -> Connection:
    """A SuperLink that runs already, by its name in the user's Flower configuration."""
    return Connection(name, quiet_environment(), deployed=True)


@contextmanager
def thin_app(server: str, client: str, config: Mapping[str, str]) -> Iterator[Path]:
    """A Flower app that only names the installed package's apps, so it needs no checkout."""
    project = {
        "name": "flwr-fsl-app",
        "version": "1.0.0",
        "description": "flwr-fsl",
        "license": "Apache-2.0",
    }
    app = {
        "publisher": "flwr-fsl",
        "components": {"serverapp": server, "clientapp": client},
        "config": dict(config),
    }
    pyproject = tomli_w.dumps({"project": project, "tool": {"flwr": {"app": app}}})
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch:
        folder = Path(scratch) / "flwr-fsl"
        folder.mkdir()
        (folder / "pyproject.toml").write_text(pyproject, encoding="utf-8")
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
    follower = _Follower(connection, say, log)
    try:
        finished = follower.follow(command)
        run = _deployed_run(connection, log)
        if run and not finished:
            finished = follower.follow_again(run)
    except KeyboardInterrupt:
        # A simulation ends with its SuperLink, but a deployed run would go on without its launcher.
        if run := _deployed_run(connection, log):
            run.stop()
        raise
    if not finished:
        end_of_log = "".join(log[-_RUN_LOG_LINES:])
        raise RunStoppedError(f"The Flower run {follower.ending}. Its log ends:\n{end_of_log}")


class _Follower:
    """Relays a run's text. A new stream repeats the log from its start, which is not said twice."""

    def __init__(self, connection: Connection, say: log_stream.Say, log: list[str]) -> None:
        self._connection = connection
        self._say = say
        self._log = log
        self._lines_said = 0
        self.ending = "failed"

    def follow(self, command: list[str]) -> bool:
        """Relay one stream. Returns whether the run has said that it finished."""
        lines_seen = 0

        def say_if_new(text: str) -> None:
            nonlocal lines_seen
            lines_seen += 1
            if lines_seen > self._lines_said:
                self._lines_said = lines_seen
                self._say(text)

        with Supervised(command, self._connection.env, output=subprocess.PIPE) as stream:
            assert stream.process.stdout
            return log_stream.follow(_copied_to(self._log, stream.process.stdout), say_if_new)

    def follow_again(self, run: DeployedRun) -> bool:
        """Flower never reconnects a stream, so open new ones until the run is known to be over."""
        while True:
            status = run.status()
            if self.follow(run.log_command):
                return True
            if status.startswith("finished"):
                self.ending = _ENDINGS.get(status, "failed")
                return False


def _copied_to(log: list[str], lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        log.append(line)
        yield line


def _deployed_run(connection: Connection, log: list[str]) -> DeployedRun | None:
    """The last run whose start the log reports, if that is on a deployed SuperLink."""
    run_ids = re.findall(r"started run (\d+)", "".join(log))
    if connection.deployed and run_ids:
        return DeployedRun(run_ids[-1], connection.name, connection.env)
    return None
