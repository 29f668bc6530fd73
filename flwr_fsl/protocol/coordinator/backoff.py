"""How long a database waits for its next repair, so that a liar cannot draw one every round."""

import logging
from collections import defaultdict
from dataclasses import dataclass

log = logging.getLogger("flwr.fsl")

_FREE_REPAIRS = 2  # so many in a streak come without a wait
_REPAIRS_BEFORE_WARNING = 4


@dataclass
class _Streak:
    """One database's repairs that have followed each other closely."""

    repairs: int = 0
    last_round: int = 0

    @property
    def wait(self) -> int:
        """How many rounds must pass before the next repair: none, then 2, 4, 8 and so on."""
        if self.repairs < _FREE_REPAIRS:
            return 0
        return 2 << (self.repairs - _FREE_REPAIRS)


class Backoff:
    """The wait doubles with each repair, and is forgotten after twice as long without one."""

    def __init__(self) -> None:
        self._streaks = defaultdict[int, _Streak](_Streak)

    def must_wait(self, database: int, round: int) -> bool:
        streak = self._streaks[database]
        return round - streak.last_round < streak.wait

    def count(self, database: int, round: int) -> None:
        streak = self._streaks[database]
        if round - streak.last_round > 2 * max(1, streak.wait):
            streak.repairs = 0
        streak.repairs += 1
        streak.last_round = round
        if streak.repairs == _REPAIRS_BEFORE_WARNING:
            log.warning(
                "Database %d keeps asking for repairs, and gets them ever more rarely. Check its "
                "disk and its connection, or replace it",
                database,
            )
