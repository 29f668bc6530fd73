"""The peak of memory while a strategy runs."""

import threading
from contextlib import suppress

import psutil


class MemoryWatch(threading.Thread):
    """Samples the resident megabytes of this process, and of its largest simulation worker."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._done = threading.Event()
        self.peak = self.worker_peak = 0.0

    def __enter__(self) -> "MemoryWatch":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self.join()

    @staticmethod
    def now() -> float:
        return psutil.Process().memory_info().rss / 1e6

    def run(self) -> None:
        workers = []
        with suppress(psutil.Error):
            children = psutil.Process().children(recursive=True)
            workers = [child for child in children if "ClientApp" in "".join(child.cmdline())]
        while True:
            self.peak = max(self.peak, self.now())
            with suppress(psutil.Error):
                sizes = [worker.memory_info().rss / 1e6 for worker in workers]
                self.worker_peak = max([self.worker_peak, *sizes])
            if self._done.wait(0.05):
                return
