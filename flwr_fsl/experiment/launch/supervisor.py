"""Runs a command so that neither it nor anything that it starts outlives its launcher.

The supervisor is a process of its own that runs this file, and waits on a pipe from the launcher.
The pipe closes however the launcher ends, `kill -9` included. Ray's workers leave their process
group and their parent, so the supervisor keeps note of every descendant that it has seen.
"""

import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import psutil

_STDIN = 0
_POLL_SECONDS = 0.1
_POLLS_PER_SURVEY = 10
# Killed processes get five seconds to go.
_EXIT_POLL_SECONDS = 0.05
_EXIT_POLLS = 100


class Supervised:
    """The launcher's handle on a command, which is killed when the `with` block ends.

    `process` is the supervisor, whose output and exit code are the command's. `remove` is a
    scratch folder to delete once the command is over.
    """

    def __init__(
        self,
        command: Sequence[str],
        env: Mapping[str, str],
        output: IO[Any] | int,
        cwd: Path | None = None,
        remove: Path | None = None,
    ) -> None:
        self._has_started = False
        scratch_folder = str(remove) if remove else ""
        self.process = subprocess.Popen(
            # With -P, Python does not look for modules beside this file.
            [sys.executable, "-P", __file__, scratch_folder, *command],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=subprocess.STDOUT,
            env=env,
            cwd=cwd,
            start_new_session=True,
            encoding="utf-8",
            errors="replace",
        )

    def __enter__(self) -> "Supervised":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def is_running(self) -> bool:
        """Whether the command runs, or is about to."""
        if self.process.poll() is not None:
            return False
        if psutil.Process(self.process.pid).children():
            self._has_started = True
            return True
        return not self._has_started

    def kill(self) -> None:
        """Close the pipe, and wait until the supervisor has ended all that the command started."""
        assert self.process.stdin
        self.process.stdin.close()
        self.process.wait()


class _Descendants:
    """The living processes that have ever been seen below the supervisor."""

    def __init__(self) -> None:
        self._seen: set[psutil.Process] = set()

    def survey(self) -> set[psutil.Process]:
        self._seen.update(psutil.Process().children(recursive=True))
        self._seen = {process for process in self._seen if _is_alive(process)}
        return set(self._seen)

    def kill_all(self) -> set[psutil.Process]:
        """Returns the killed processes, which may take a moment to go."""
        # All are suspended first, so that none starts another between the survey and the kill.
        suspended: set[psutil.Process] = set()
        while running := self.survey() - suspended:
            for process in running:
                with suppress(psutil.Error):
                    process.suspend()
                    self._seen.update(process.children(recursive=True))
            suspended |= running
        for process in suspended:
            with suppress(psutil.Error):
                process.kill()
        return suspended


def _supervise(scratch_folder: str, command: Sequence[str]) -> int:
    """Run the command until it ends or the pipe closes. Returns its exit code."""
    pipe_closed = _watch_pipe()
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    descendants = _Descendants()

    polls = 0
    while child.poll() is None and not pipe_closed.wait(_POLL_SECONDS):
        polls += 1
        if polls % _POLLS_PER_SURVEY == 0:
            descendants.survey()

    killed = descendants.kill_all()
    exit_code = child.wait()
    _wait_until_gone(killed)
    if scratch_folder:
        # Until it closes the pipe, the launcher may still read a log in that folder.
        pipe_closed.wait()
        shutil.rmtree(scratch_folder, ignore_errors=True)
    return exit_code


def _watch_pipe() -> threading.Event:
    """An event that is set once the launcher's pipe has closed."""
    closed = threading.Event()

    def wait_for_close() -> None:
        os.read(_STDIN, 1)  # The launcher never writes, so this returns only at the pipe's end.
        closed.set()

    threading.Thread(target=wait_for_close, daemon=True).start()
    return closed


def _wait_until_gone(processes: set[psutil.Process]) -> None:
    for _ in range(_EXIT_POLLS):
        if not any(_is_alive(process) for process in processes):
            return
        time.sleep(_EXIT_POLL_SECONDS)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__":
    sys.exit(_supervise(scratch_folder=sys.argv[1], command=sys.argv[2:]))
