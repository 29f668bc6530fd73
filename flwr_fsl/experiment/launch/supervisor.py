"""Runs a command so that neither it nor anything that it starts outlives its launcher.

The supervisor is a process of its own that waits on a pipe from the launcher. The pipe closes
however the launcher ends, `kill -9` included. Ray's workers leave their process group and their
parent, so the supervisor keeps note of every descendant that it has seen.
"""

import os
import shutil
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import psutil


class Supervised:
    def __init__(
        self,
        command: Sequence[str],
        env: Mapping[str, str],
        output: IO[Any] | int,
        cwd: Path | None = None,
        remove: Path | None = None,
    ) -> None:
        """`remove` is a scratch folder to delete once the command is over."""
        self._started = False
        self.process = subprocess.Popen(
            [sys.executable, "-P", __file__, str(remove or ""), *command],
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
        running = bool(psutil.Process(self.process.pid).children())
        self._started |= running
        return running or not self._started

    def kill(self) -> None:
        assert self.process.stdin
        self.process.stdin.close()
        self.process.wait()


def _supervise(remove: str, *command: str) -> int:
    released = threading.Event()

    def wait_for_release() -> None:
        os.read(0, 1)
        released.set()

    threading.Thread(target=wait_for_release, daemon=True).start()
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    seen: set[psutil.Process] = set()

    def survey() -> list[psutil.Process]:
        seen.update(psutil.Process().children(recursive=True))
        seen.difference_update([process for process in seen if not _is_alive(process)])
        return list(seen)

    ticks = 0
    while child.poll() is None and not released.wait(0.1):
        if (ticks := ticks + 1) % 10 == 0:
            survey()
    # Stop them all first, so that none starts another between the look and the kill.
    stopped: set[psutil.Process] = set()
    while running := set(survey()) - stopped:
        for process in running:
            with suppress(psutil.Error):
                process.suspend()
                seen.update(process.children(recursive=True))
        stopped |= running
    for process in stopped:
        with suppress(psutil.Error):
            process.kill()
    code = child.wait()
    for _ in range(100):
        if not any(map(_is_alive, stopped)):
            break
        threading.Event().wait(0.05)
    if remove:
        released.wait()
        shutil.rmtree(remove, ignore_errors=True)
    return code


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__":
    sys.exit(_supervise(*sys.argv[1:]))
