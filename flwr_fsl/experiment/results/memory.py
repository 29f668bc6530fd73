"""The peak of memory while a strategy runs."""

import threading
from contextlib import suppress

import psutil

_MEGABYTE = 1e6
_SAMPLE_SECONDS = 0.05


class MemoryWatch(threading.Thread):
    """Within its `with` block, samples resident memory and keeps the peaks, in megabytes.

    `peak` is this process's. `worker_peak` is that of its largest simulation worker, or 0.
    """

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._done = threading.Event()
        self.peak = 0.0
        self.worker_peak = 0.0

    def __enter__(self) -> "MemoryWatch":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self.join()

    @staticmethod
    def now() -> float:
        """This process's resident megabytes."""
        return _megabytes(psutil.Process())

    def run(self) -> None:
        workers = _simulation_workers()
        while True:
            self.peak = max(self.peak, self.now())
            with suppress(psutil.Error):  # A worker may have ended.
                sizes = [_megabytes(worker) for worker in workers]
                self.worker_peak = max([self.worker_peak, *sizes])
            if self._done.wait(_SAMPLE_SECONDS):
                return


def _megabytes(process: psutil.Process) -> float:
    return process.memory_info().rss / _MEGABYTE


def _simulation_workers() -> list[psutil.Process]:
    """The processes in which Ray runs the ClientApps."""
    try:
        children = psutil.Process().children(recursive=True)
        return [child for child in children if "ClientApp" in "".join(child.cmdline())]
    except psutil.Error:
        return []
