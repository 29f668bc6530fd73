"""A simulation's servers: a process for each database, on loopback, for as long as the run lasts.

Each process runs this module. It prints its port, and stops when its standard input closes. That
happens however the run's own process ends, so no server is left behind.
"""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from flwr_fsl.coding import threads
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.servers import limits
from flwr_fsl.servers.heap import with_reused_heap
from flwr_fsl.servers.service import DatabaseService, Wrap

log = logging.getLogger("flwr.fsl")

_HOST = "127.0.0.1"
_ANY_FREE_PORT = 0
_STANDARD_INPUT = 0
# A run restarts servers so many times in all, and then goes on without those that have ended.
_RESTARTS = 10


class SimulatedServers:
    """Starts, restarts and stops the servers, and keeps their addresses in the federation file.

    `module` is the module that Python runs for each server, followed by its first arguments.
    """

    def __init__(self, folder: RunFolder, parameters: Parameters, module: Sequence[str]) -> None:
        self._folder = folder
        self._module = module
        self._restarts = 0
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._addresses: dict[int, str] = {}
        folder.simulate_federation(parameters, servers=True)
        try:
            self._start(range(parameters.N))
        except BaseException:
            self.stop()
            raise

    def revive(self) -> None:
        """Start again any server that has ended, as a service manager would."""
        ended = [index for index, process in self._processes.items() if process.poll() is not None]
        if not ended or self._restarts >= _RESTARTS:
            return
        self._restarts += 1
        for index in ended:
            log.warning("The server of database %d has ended, and is started again", index)
            self._processes[index].communicate()  # This closes the old process's pipes.
        self._start(ended)

    def stop(self) -> None:
        for process in self._processes.values():
            assert process.stdin
            process.stdin.close()
        for process in self._processes.values():
            try:
                process.wait(limits.STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def _start(self, indices: Sequence[int]) -> None:
        # All are launched before any is waited for, so that they load side by side.
        for index in indices:
            self._processes[index] = self._launch(index)
        for index in indices:
            self._addresses[index] = f"http://{_HOST}:{self._wait_for_port(index)}"
        addresses = tuple(self._addresses[index] for index in sorted(self._addresses))
        pinned = Federation.load(self._folder.federation)
        pinned.changed(addresses=addresses).save(self._folder.federation)

    def _launch(self, index: int) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-P", "-m", *self._module, str(self._folder.path), str(index)]
        log_file = self._log_file(index)
        log_file.parent.mkdir(exist_ok=True)
        with log_file.open("ab") as errors:
            return subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=_environment(),
                start_new_session=True,
            )

    def _wait_for_port(self, index: int) -> int:
        process = self._processes[index]
        assert process.stdout
        with process.stdout:
            port = process.stdout.readline().strip()
        process.stdout = None  # Otherwise `communicate` would read the closed pipe.
        if not port.isdigit():
            logged = self._log_file(index).read_text(errors="replace").strip()
            last_line = logged.split("\n")[-1]
            raise RunStoppedError(f"The server of database {index} did not start: {last_line}")
        return int(port)

    def _log_file(self, index: int) -> Path:
        return self._folder.store(index).with_suffix(".log")


def _environment() -> dict[str, str]:
    """A server must find this package, which `flwr run` may have in a bundle and not installed."""
    paths = [str(Path(__file__).parents[2])]
    if inherited := os.environ.get("PYTHONPATH"):
        paths.append(inherited)
    return with_reused_heap(os.environ) | {"PYTHONPATH": os.pathsep.join(paths)}


def main(path: str, index: str, wrap: Wrap = lambda database: database) -> None:
    """Be the server of database `index` for the run whose folder is `path`."""
    from flwr_fsl.servers import listener

    listener.log_to_stderr()
    stop = listener.stop_on_signals()

    def wait_for_the_runs_end() -> None:
        # The run writes nothing, so this returns only when the pipe closes.
        os.read(_STANDARD_INPUT, 1)
        stop.set()

    threading.Thread(target=wait_for_the_runs_end, daemon=True).start()
    folder = RunFolder(Path(path))
    key = folder.key(f"database-{index}")
    store = folder.store(int(index))
    service = DatabaseService(key, folder.federation, store, wrap)
    # All of a simulation's servers work at the same time, on this one machine.
    neighbours = len(Federation.load(folder.federation).databases)
    threads.allow(max(1, threads.cores() // neighbours))
    listening = listener.listen(_HOST, _ANY_FREE_PORT)
    server = listener.Listener(service, listening)
    _, port = listening.getsockname()
    print(port, flush=True)
    server.run(stop)


if __name__ == "__main__":
    main(path=sys.argv[1], index=sys.argv[2])
