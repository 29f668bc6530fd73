"""A simulation's servers: a process for each database, on loopback, for as long as the run lasts.

Each runs this module. It prints its port, and stops when its standard input closes, as that does
however the run's process ends.
"""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.servers import limits
from flwr_fsl.servers.service import DatabaseService, Wrap

log = logging.getLogger("flwr.fsl")

_HOST = "127.0.0.1"
_RESTARTS = 10  # in all


class SimulatedServers:
    """`module` is what Python runs for each, with its first arguments."""

    def __init__(self, folder: RunFolder, parameters: Parameters, module: Sequence[str]) -> None:
        self._folder, self._module, self._restarts = folder, module, 0
        folder.simulate_federation(parameters, servers=True)
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._addresses: dict[int, str] = {}
        try:
            self._start(range(parameters.N))
        except BaseException:
            self.stop()
            raise

    def revive(self) -> None:
        """Start again any that has ended, as a service manager would."""
        ended = [index for index, process in self._processes.items() if process.poll() is not None]
        if ended and self._restarts < _RESTARTS:
            self._restarts += 1
            for index in ended:
                log.warning("The server of database %d has ended, and is started again", index)
                self._processes[index].communicate()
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
        # `flwr run` may have this package in a bundle, and not installed.
        paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
        env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
        for index in indices:
            self._log(index).parent.mkdir(exist_ok=True)
            command = [
                sys.executable,
                "-P",
                "-m",
                *self._module,
                str(self._folder.path),
                str(index),
            ]
            with self._log(index).open("ab") as errors:
                self._processes[index] = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                    env=env,
                    start_new_session=True,
                )
        for index in indices:
            output = self._processes[index].stdout
            assert output
            with output:
                port = output.readline().strip()
            self._processes[index].stdout = None
            if not port.isdigit():
                cause = self._log(index).read_text(errors="replace").strip().rpartition("\n")[2]
                raise RunStoppedError(f"The server of database {index} did not start: {cause}")
            self._addresses[index] = f"http://{_HOST}:{int(port)}"
        addresses = tuple(self._addresses[index] for index in sorted(self._addresses))
        pinned = Federation.load(self._folder.federation)
        pinned.changed(addresses=addresses).save(self._folder.federation)

    def _log(self, index: int) -> Path:
        return self._folder.store(index).with_suffix(".log")


def main(path: str, index: str, wrap: Wrap = lambda database: database) -> None:
    from flwr_fsl.servers import listener

    listener.log_to_stderr()
    folder, stop = RunFolder(Path(path)), listener.stop_on_signals()

    def wait_for_the_runs_end() -> None:
        os.read(0, 1)
        stop.set()

    threading.Thread(target=wait_for_the_runs_end, daemon=True).start()
    key, store = folder.key(f"database-{index}"), folder.store(int(index))
    service = DatabaseService(key, folder.federation, store, wrap)
    listening = listener.listen(_HOST, 0)
    server = listener.Listener(service, listening)
    print(listening.getsockname()[1], flush=True)
    server.run(stop)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2])
