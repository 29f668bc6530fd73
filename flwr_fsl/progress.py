"""Says what is going on, whenever it has been going on for long."""

import logging
import threading
import time
from collections.abc import Callable

log = logging.getLogger("flwr.fsl.progress")

# A report is due after so long a silence.
SECONDS = 10.0
_CHECKS_PER_SILENCE = 10


class Progress:
    """Within its `with` block, a thread reports `doing` after every so many seconds of silence.

    `doing` may be changed at any time. While it is empty, nothing is reported.
    """

    def __init__(self, doing: str = "", say: Callable[[str], object] = log.info) -> None:
        self.doing = doing
        self._say = say
        self._done = threading.Event()
        self.reached()

    def reached(self) -> None:
        """Start counting anew, because the caller has just reported a step of its own."""
        now = time.monotonic()
        self._step_began = now
        self._last_report = now

    def __enter__(self) -> "Progress":
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()

    def _watch(self) -> None:
        while not self._done.wait(SECONDS / _CHECKS_PER_SILENCE):
            now = time.monotonic()
            if self.doing and now - self._last_report >= SECONDS:
                self._last_report = now
                self._say(f"{self.doing} ({now - self._step_began:.0f} s so far)")
