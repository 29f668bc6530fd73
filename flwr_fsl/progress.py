"""Says what is going on, whenever it has been going on for long."""

import logging
import threading
import time
from collections.abc import Callable

log = logging.getLogger("flwr.fsl.progress")

SECONDS = 10.0


class Progress:
    """Within its `with` block, a thread reports `doing` after every so many seconds of silence."""

    def __init__(self, doing: str = "", say: Callable[[str], object] = log.info) -> None:
        self.doing, self._say = doing, say
        self._done = threading.Event()
        self.reached()

    def reached(self) -> None:
        """Something else has just been reported."""
        self._since = self._heard = time.monotonic()

    def __enter__(self) -> "Progress":
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()

    def _watch(self) -> None:
        while not self._done.wait(SECONDS / 10):
            if self.doing and (now := time.monotonic()) - self._heard >= SECONDS:
                self._heard = now
                self._say(f"{self.doing} ({now - self._since:.0f} s so far)")
