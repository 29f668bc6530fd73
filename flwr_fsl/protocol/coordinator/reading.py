"""A read outside a masked sum, for an evaluation in pieces or for the owner."""

import logging
from collections.abc import Sequence

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.outcomes import succeeded
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.messages import Reading, Serve, Tag, Task, database_address

log = logging.getLogger("flwr.fsl")

# A read that lacks some of its D + 2A readers corrects fewer liars. So the coordinator first
# waits this often for a full one.
_GAP_TRIES = 5


class Reads:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._with_gaps = 0  # how many reads in a row have lacked readers

    def serve(self, tag: Tag, rows: Rows, receivers: Sequence[str]) -> tuple[Reading, Mail]:
        """Have D + 2A databases address their shares of some rows to the receivers."""
        reading, mail = self._find_readers(tag, rows, receivers)
        if not reading.gaps:
            self._with_gaps = 0
            return reading, mail
        self._with_gaps += 1
        if self._with_gaps <= _GAP_TRIES:
            raise RetryError(f"only databases {sorted(reading.asked)} served", wait=True)
        return reading, mail

    def _find_readers(self, tag: Tag, rows: Rows, receivers: Sequence[str]) -> tuple[Reading, Mail]:
        """Whoever refuses is passed over, whatever it says of itself, so no liar blocks a read."""
        roster = self._scheduler.roster
        refused = set[int]()
        while True:
            reading = roster.reading(rows, turn=tag.attempt, without=refused)
            task = Task(tag, Serve(reading, tuple(receivers)))
            tasks = dict.fromkeys(map(database_address, reading.asked), task)
            served = succeeded(self._scheduler.ask(tasks))
            lost = {reader for reader in reading.asked if database_address(reader) not in served}
            if not lost:
                mail = Mail()
                mail.collect(served)
                return reading, mail

            for database in sorted(lost.difference(roster.suspects, roster.down)):
                log.warning(
                    "Database %d did not serve its rows, so others are asked first", database
                )
            refused |= lost
            roster.suspect(lost)
