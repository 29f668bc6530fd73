"""Keeps in touch with a deployed run, which goes on when the stream of its log breaks."""

import json
import subprocess
import time
from collections.abc import Mapping
from dataclasses import dataclass

from flwr_fsl.errors import RunStoppedError

_TRIES = 5
_PAUSE_SECONDS = 3
_REPLY_SECONDS = 60


@dataclass(frozen=True)
class DeployedRun:
    """A run on a SuperLink, and an environment in which `flwr` finds that by its name."""

    run_id: str
    superlink: str
    env: Mapping[str, str]

    @property
    def log_command(self) -> list[str]:
        """The command that prints the log from its first line, and follows it to the end."""
        return ["flwr", "log", self.run_id, self.superlink, "--stream"]

    @property
    def stop_command(self) -> list[str]:
        return ["flwr", "stop", self.run_id, self.superlink]

    def stop(self) -> None:
        subprocess.run(self.stop_command, env=self.env, check=False)

    def status(self) -> str:
        """Flower's word for the run's state, such as "running" or "finished:failed".

        Each try follows a pause, which also keeps a stream that always breaks from spinning.
        """
        for _ in range(_TRIES):
            time.sleep(_PAUSE_SECONDS)
            status = self._ask()
            if status is not None:
                return status
        raise RunStoppedError(
            f"The SuperLink no longer answers about run {self.run_id}, which may still be going. "
            f"Once it does, follow the run with `{' '.join(self.log_command)}`, or end it with "
            f"`{' '.join(self.stop_command)}`."
        )

    def _ask(self) -> str | None:
        command = ["flwr", "ls", self.superlink, "--run-id", self.run_id, "--format", "json"]
        try:
            done = subprocess.run(
                command, env=self.env, capture_output=True, timeout=_REPLY_SECONDS, check=False
            )
            (run,) = json.loads(done.stdout)["runs"]
        except (subprocess.TimeoutExpired, ValueError, KeyError):
            return None
        return str(run["status"])
