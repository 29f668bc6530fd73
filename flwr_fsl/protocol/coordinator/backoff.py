"""How long a database waits for its next repair, so that a liar cannot draw one every round."""

import logging

log = logging.getLogger("flwr.fsl")

_FREE_REPAIRS = 2


class Backoff:
    """The wait doubles with each repair, and is forgotten after twice as long without one."""

    def __init__(self) -> None:
        self._streaks: dict[int, tuple[int, int]] = {}  # repairs, and the round of the last

    def must_wait(self, database: int, round: int) -> bool:
        repairs, last = self._streaks.get(database, (0, 0))
        return round - last < _wait(repairs)

    def count(self, database: int, round: int) -> None:
        repairs, last = self._streaks.get(database, (0, 0))
        repairs = 1 if round - last > 2 * max(1, _wait(repairs)) else repairs + 1
        self._streaks[database] = repairs, round
        if repairs == _FREE_REPAIRS + 2:
            log.warning(
                "Database %d keeps asking for repairs, and gets them ever more rarely. Check its "
                "disk and its connection, or replace it",
                database,
            )


def _wait(repairs: int) -> int:
    return 1 << (repairs - _FREE_REPAIRS + 1) if repairs >= _FREE_REPAIRS else 0
