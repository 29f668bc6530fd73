"""How often a client polls. A SuperLink cannot call a node, and pays some 5 ms for each poll."""

import time
from collections.abc import Callable

# Within a run, a pause is this fraction of the time since the last message, within two limits.
_PAUSE_FRACTION = 1 / 4
_SHORTEST_PAUSE = 0.04
_LONGEST_PAUSE_IN_A_RUN = 0.7
# It is also so many times as long as the last poll took, which relieves a busy SuperLink.
_PAUSE_PER_POLL_TIME = 2
# Between runs, this pause keeps fifty clients within a quarter of one of the SuperLink's cores.
PAUSE_BETWEEN_RUNS = 1.4
# While no message comes, the client asks so often whether the run goes on.
_SECONDS_BETWEEN_RUN_CHECKS = 5.0


class Pace:
    """Gives the pauses between polls, in seconds. `has_ended` asks the SuperLink about a run."""

    def __init__(
        self, has_ended: Callable[[int], bool], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._has_ended = has_ended
        self._clock = clock
        self._run_id: int | None = None  # that of the last message, until that run ends
        self._last_message_at = 0.0
        self._next_run_check = 0.0

    def note_message(self, run_id: int) -> None:
        self._run_id = run_id
        self._last_message_at = self._clock()
        self._next_run_check = self._last_message_at + _SECONDS_BETWEEN_RUN_CHECKS

    def pause(self, poll_took: float) -> float:
        """The pause after a poll that brought no message."""
        now = self._clock()
        if self._run_id is not None and now >= self._next_run_check:
            self._next_run_check = now + _SECONDS_BETWEEN_RUN_CHECKS
            if self._has_ended(self._run_id):
                self._run_id = None
        if self._run_id is None:
            return PAUSE_BETWEEN_RUNS
        idle_for = now - self._last_message_at
        wanted = max(_SHORTEST_PAUSE, idle_for * _PAUSE_FRACTION, poll_took * _PAUSE_PER_POLL_TIME)
        return min(wanted, _LONGEST_PAUSE_IN_A_RUN)
