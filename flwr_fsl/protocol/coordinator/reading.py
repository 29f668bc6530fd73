"""A read outside a masked sum, for an evaluation in pieces or for the owner."""

import logging
from collections.abc import Sequence

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.outcomes import succeeded
from flwr_fsl.protocol.coordinator.scheduler import Flow, Scheduler
from flwr_fsl.protocol.messages import (
    Reading,
    Serve,
    Tag,
    Task,
    database_address,
)

log = logging.getLogger("flwr.fsl")


def serve(
    scheduler: Scheduler, tag: Tag, rows: Rows, receivers: Sequence[str]
) -> Flow[tuple[Reading, Mail]]:
    """Have D + 2A databases address their shares of some rows to the receivers.

    Whoever refuses is passed over, whatever it says of itself, so A liars cannot block a read.
    """
    roster, refused = scheduler.roster, set[int]()
    while True:
        reading = roster.reading(rows, tag.attempt, refused)
        task = Task(tag, Serve(reading, tuple(receivers)))
        served = succeeded((yield dict.fromkeys(map(database_address, reading.asked), task)))
        lost = {d for d in reading.asked if database_address(d) not in served}
        if not lost:
            mail = Mail()
            mail.collect(served)
            return reading, mail
        for database in sorted(lost - {*roster.suspects, *roster.down}):
            log.warning("Database %d did not serve its rows, so others are asked first", database)
        refused |= lost
        roster.suspect(lost)
