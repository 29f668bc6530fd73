"""Waits between tries to reach the SuperLink, and decides when to give up."""

import logging
import random
import threading
import time

import httpx

from flwr_fsl.errors import FSLError
from flwr_fsl.flower.client import failures

log = logging.getLogger("flwr.fsl")

# The pause between two tries doubles from the first of these seconds to the second.
_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 4.0
# A pause is cut to a random part of itself, so that a SuperLink's nodes do not all return at once.
_SHORTEST_PART = 0.5
# A failure that goes on is logged again after so many seconds.
_REMINDER_SECONDS = 300


class StoppedError(FSLError):
    """The client was told to stop while it was waiting."""


class GaveUpError(FSLError):
    """The SuperLink cannot be used, and the client will not try again."""


class Patience:
    """Counts the failures since the last call that worked. A limit of None is no limit."""

    def __init__(
        self,
        stop: threading.Event,
        max_retries: int | None = None,
        max_wait_time: float | None = None,
    ) -> None:
        self._stop = stop
        self._max_retries = max_retries
        self._max_wait_time = max_wait_time
        self.reset()

    def reset(self) -> None:
        """Note that a call has worked."""
        self._retries = 0
        self._failing_since: float | None = None
        self._pause = _FIRST_PAUSE
        self._logged_kind: object = None
        self._logged_at = 0.0

    def wait_after(self, error: httpx.HTTPError) -> None:
        """Say why a call failed, and return when it is time for another try."""
        now = time.monotonic()
        if self._failing_since is None:
            self._failing_since = now
        reason = failures.explain(error)
        if self._is_used_up(waited=now - self._failing_since):
            raise GaveUpError(f"{reason} This client gave up after {self._retries} retries.")

        kind = (type(error), failures.status_of(error), failures.code_of(error))
        if kind != self._logged_kind or now - self._logged_at > _REMINDER_SECONDS:
            log.warning("%s This client keeps trying.", reason)
            self._logged_kind = kind
            self._logged_at = now

        self._retries += 1
        self.sleep(self._pause * random.uniform(_SHORTEST_PART, 1))
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def sleep(self, seconds: float) -> None:
        """Sleep, but raise `StoppedError` as soon as the client is told to stop."""
        if self._stop.wait(seconds):
            raise StoppedError

    def _is_used_up(self, waited: float) -> bool:
        if self._max_retries is not None and self._retries >= self._max_retries:
            return True
        return self._max_wait_time is not None and waited >= self._max_wait_time
