"""Finds the databases that are stale or damaged, and has clients carry them their shares."""

import logging
from collections.abc import Sequence

import numpy as np

from flwr_fsl.protocol.batch import Rows, pack_rows, pack_versions, pieces
from flwr_fsl.protocol.coordinator.mail import Mail
from flwr_fsl.protocol.coordinator.outcomes import succeeded
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.coordinator.scheduler import Flow, Scheduler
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
    task = Task(scheduler.storage_tag(), Check(scan))
    yield dict.fromkeys(map(database_address, scheduler.roster.everyone), task)


def heal(scheduler: Scheduler, carriers: Sequence[str], urgent: bool) -> Flow[None]:
    """Repair every live database that is stale or damaged. What fails waits for another round."""
    roster = scheduler.roster
    for target in roster.live if carriers else ():
        if roster.needs_repair(target) and roster.grant_repair(target, urgent):
            roster.check_journal()
            try:
                yield from _repair(scheduler, target, carriers)
            except RetryError as error:
                log.warning("Database %d is not repaired yet: %s", target, error)


def _repair(scheduler: Scheduler, target: int, carriers: Sequence[str]) -> Flow[None]:
    roster, address = scheduler.roster, database_address(target)
    stale = roster.stale_rows(target)
    queue, failures = list(pieces(roster.setup, stale)) or [stale], 0
    able, versions = list(carriers), roster.journal.versions
    while queue:
        if failures >= _REPAIR_TRIES or not able:
            raise RetryError("no client carried its rows")
        rows, tag, mail = queue.pop(), scheduler.storage_tag(), Mail()
        # Even with no row to carry, one carrier must vouch for the commit.
        busy = able[: max(1, len(rows))]
        loads = dict(zip(busy, np.array_split(rows, len(busy)), strict=True))
        carried = yield from _carry(scheduler, tag, target, loads, mail)
        if left := [load for carrier, load in loads.items() if carrier not in carried]:
            queue.append(np.concatenate(left))
            able, failures = carried or able[1:] + able[:1], failures + (not carried)
        if not carried:
            continue
        done = {c: Piece(pack_rows(loads[c]), pack_versions(versions[loads[c]])) for c in carried}
        order = Install(done, None if queue else roster.head)
        outcomes = yield {address: Task(tag, order, mail.to(address, EnvelopeKind.REPAIRED))}
        if address not in outcomes:
            raise RetryError("no reply")
        if unheard := done.keys() & outcomes[address].silent:
            queue.append(np.concatenate([loads[carrier] for carrier in carried]))
            able, failures = [c for c in able if c not in unheard], failures + 1
        elif problem := outcomes[address].problem:
            raise RetryError(problem.text)
    roster.repaired(target)


def _carry(
    scheduler: Scheduler, tag: Tag, target: int, loads: dict[str, Rows], mail: Mail
) -> Flow[list[str]]:
    """Take each carrier's rows from the helpers. Returns the carriers that rebuilt theirs."""
    readings = {
        c: scheduler.roster.reading(rows, tag.attempt, [target]) for c, rows in loads.items()
    }
    helpers = sorted({helper for reading in readings.values() for helper in reading.asked})
    helped = yield {
        database_address(helper): Task(
            tag, Help(target, {c: r for c, r in readings.items() if helper in r.asked})
        )
        for helper in helpers
    }
    mail.collect(succeeded(helped))
    outcomes = yield {
        carrier: Task(tag, Carry(target, reading), mail.to(carrier, EnvelopeKind.HELP))
        for carrier, reading in readings.items()
    }
    mail.collect(succeeded(outcomes))
    return list(succeeded(outcomes))
