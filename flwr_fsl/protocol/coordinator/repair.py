"""Finds the databases that are stale or damaged, and has clients carry them their shares.

The database under repair is the *target*. D + 2A others, the *helpers*, each send a client a few
symbols for each row. That client, the *carrier*, works out the target's share and sends it on.
"""

import logging
from collections.abc import Sequence

import numpy as np

from flwr_fsl.protocol.batch import Rows, pack_rows, pack_versions, pieces
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.outcomes import Flow, succeeded
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.messages import (
    Carry,
    Check,
    EnvelopeKind,
    Help,
    Install,
    Piece,
    Tag,
    Task,
    database_address,
)

log = logging.getLogger("flwr.fsl")

_REPAIR_TRIES = 6


def check(scheduler: Scheduler, scan: bool = False) -> Flow[None]:
    """Ask every database where it stands. Like any request, this carries the last commit."""
    task = Task(scheduler.storage_tag(), Check(scan=scan))
    yield dict.fromkeys(map(database_address, scheduler.roster.everyone), task)


def heal(scheduler: Scheduler, carriers: Sequence[str], urgent: bool) -> Flow[None]:
    """Repair every live database that is stale or damaged. What fails waits for another round."""
    if not carriers:
        return
    roster = scheduler.roster
    for target in roster.live:
        if not roster.needs_repair(target) or not roster.grant_repair(target, urgent=urgent):
            continue
        roster.check_journal()
        try:
            yield from _Repair(scheduler, target, carriers).run()
        except RetryError as error:
            log.warning("Database %d is not repaired yet: %s", target, error)


class _Repair:
    """The repair of one database, a piece of its stale rows at a time."""

    def __init__(self, scheduler: Scheduler, target: int, carriers: Sequence[str]) -> None:
        self._scheduler = scheduler
        self._roster = scheduler.roster
        self._target = target
        self._carriers = list(carriers)
        self._failures = 0
        stale = self._roster.stale_rows(target)
        self._queue = list(pieces(self._roster.setup, stale))
        if not self._queue:
            # Even with no row to carry, one carrier must vouch for the commit.
            self._queue.append(stale)

    def run(self) -> Flow[None]:
        while self._queue:
            if self._failures >= _REPAIR_TRIES or not self._carriers:
                raise RetryError("no client carried its rows")
            loads = self._share_out(self._queue.pop())
            tag = self._scheduler.storage_tag()
            mail = Mail()
            carried = yield from self._carry(tag, loads, mail)
            self._requeue_lost(loads, carried)
            if carried:
                yield from self._install(tag, carried, mail)
        self._roster.repaired(self._target)

    def _share_out(self, rows: Rows) -> dict[str, Rows]:
        """Each carrier's load of these rows."""
        busy = self._carriers[: max(1, len(rows))]
        return dict(zip(busy, np.array_split(rows, len(busy)), strict=True))

    def _carry(self, tag: Tag, loads: dict[str, Rows], mail: Mail) -> Flow[dict[str, Rows]]:
        """Take each carrier's rows from the helpers. Returns the loads that were rebuilt."""
        readings = {
            carrier: self._roster.reading(rows, turn=tag.attempt, without=[self._target])
            for carrier, rows in loads.items()
        }
        helpers = {helper for reading in readings.values() for helper in reading.asked}
        tasks = {}
        for helper in sorted(helpers):
            own = {
                carrier: reading for carrier, reading in readings.items() if helper in reading.asked
            }
            tasks[database_address(helper)] = Task(tag, Help(self._target, own))
        helped = yield tasks
        mail.collect(succeeded(helped))

        outcomes = yield {
            carrier: Task(tag, Carry(self._target, reading), mail.to(carrier, EnvelopeKind.HELP))
            for carrier, reading in readings.items()
        }
        mail.collect(succeeded(outcomes))
        return {carrier: loads[carrier] for carrier in succeeded(outcomes)}

    def _requeue_lost(self, loads: dict[str, Rows], carried: dict[str, Rows]) -> None:
        """Put back the rows of the carriers that failed, and go on with those that did not."""
        lost = [rows for carrier, rows in loads.items() if carrier not in carried]
        if not lost:
            return
        self._queue.append(np.concatenate(lost))
        if carried:
            self._carriers = list(carried)
        else:
            self._failures += 1
            # A small piece goes to the first carriers alone, so another must be the first.
            self._carriers.append(self._carriers.pop(0))

    def _install(self, tag: Tag, carried: dict[str, Rows], mail: Mail) -> Flow[None]:
        versions = self._roster.journal.versions
        by_carrier = {
            carrier: Piece(pack_rows(rows), pack_versions(versions[rows]))
            for carrier, rows in carried.items()
        }
        completes = None if self._queue else self._roster.head
        address = database_address(self._target)
        inbox = mail.to(address, EnvelopeKind.REPAIRED)
        outcomes = yield {address: Task(tag, Install(by_carrier, completes=completes), inbox)}

        outcome = outcomes.get(address)
        if outcome is None:
            raise RetryError("no reply")
        unheard = carried.keys() & outcome.silent
        if unheard:
            # The target has installed nothing, so all of these rows are carried again.
            self._queue.append(np.concatenate(list(carried.values())))
            self._carriers = [carrier for carrier in self._carriers if carrier not in unheard]
            self._failures += 1
        elif outcome.problem:
            raise RetryError(outcome.problem.text)
