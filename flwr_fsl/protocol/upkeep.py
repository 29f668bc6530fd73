"""The coordinator's flows beside training: checks, the first sharing, plain reads and repair."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Batch, Rows, join, pack_rows, pieces
from flwr_fsl.protocol.mail import Mail
from flwr_fsl.protocol.messages import (
    Carry,
    Check,
    Commit,
    Envelope,
    Help,
    Install,
    Phase,
    Piece,
    Reading,
    Serve,
    Step,
    Tag,
    Task,
    database_address,
)
from flwr_fsl.protocol.outcomes import succeeded
from flwr_fsl.protocol.retries import RetryError
from flwr_fsl.protocol.space import noise_source
from flwr_fsl.protocol.switchboard import Flow, Switchboard

log = logging.getLogger("flwr.fsl")

_REPAIR_TRIES = 6


def check(board: Switchboard, scan: bool = False) -> Flow[None]:
    """Ask every database where it stands. Like any request, this carries the last commit."""
    task = Task(_tag(board), Check(scan))
    yield dict.fromkeys(map(database_address, board.roster.everyone), task)


def share(
    board: Switchboard, initial: Callable[[Batch], Symbols], sender: str, random: Source
) -> Flow[Commit]:
    """Encode the initial model, piece by piece, onto the live databases."""
    roster, setup = board.roster, board.roster.setup
    commit, targets = _tag(board).commit(), roster.live
    for rows in pieces(setup):
        roster.require(targets, roster.parameters.readers, "live")
        batch, tag = Batch(setup, rows), _tag(board)
        shares = batch.encode(initial(batch), noise_source(setup, random), targets)
        piece = Piece(pack_rows(rows), pack_rows(np.zeros_like(rows)))
        order = Install({sender: piece}, commit if rows[-1] == setup.rows - 1 else None, True)
        outcomes = yield {
            address: Task(tag, order, (Envelope(Step.LOAD, sender, (address,), join(*planes)),))
            for address, planes in zip(map(database_address, targets), shares, strict=True)
        }
        for database in targets:
            if (outcome := outcomes.get(database_address(database))) and outcome.problem:
                roster.lost(database, outcome.problem.text)
        targets = [
            database for database in targets if database_address(database) in succeeded(outcomes)
        ]
    roster.require(targets, roster.parameters.readers, "live")
    return commit


def serve(
    board: Switchboard, tag: Tag, rows: Rows, receivers: Sequence[str]
) -> Flow[tuple[Reading, Mail]]:
    """Have D + 2A databases address their shares of some rows to the receivers.

    Whoever refuses is passed over, whatever it says of itself, so A liars cannot block a read.
    """
    roster, refused = board.roster, set[int]()
    while True:
        reading = roster.reading(rows, tag.attempt, refused)
        task = Task(tag, Serve(reading, tuple(receivers)))
        served = succeeded((yield dict.fromkeys(map(database_address, reading.asked), task)))
        lost = {d for d in reading.asked if database_address(d) not in served}
        if not lost:
            mail = Mail()
            mail.collect(served)
            return reading, mail
        for database in sorted(lost - roster.unwilling - roster.down.keys()):
            log.warning("Database %d did not serve its rows, so others are asked first", database)
        refused |= lost
        roster.unwilling |= lost - roster.down.keys()


def heal(board: Switchboard, carriers: Sequence[str], urgent: bool) -> Flow[None]:
    """Repair every live database that is stale or damaged. What fails waits for another round."""
    roster = board.roster
    for target in roster.live if carriers else ():
        if roster.needs_repair(target) and roster.grant_repair(target, urgent):
            roster.check_journal()
            try:
                yield from _repair(board, target, carriers)
            except RetryError as error:
                log.warning("Database %d is not repaired yet: %s", target, error)


def _repair(board: Switchboard, target: int, carriers: Sequence[str]) -> Flow[None]:
    roster, address = board.roster, database_address(target)
    stale = roster.stale_rows(target)
    queue, failures = list(pieces(roster.setup, stale)) or [stale], 0
    able, versions = list(carriers), roster.journal.versions
    while queue:
        if failures >= _REPAIR_TRIES or not able:
            raise RetryError("no client carried its rows")
        rows, tag, mail = queue.pop(), _tag(board), Mail()
        # Even with no row to carry, one carrier must vouch for the commit.
        busy = able[: max(1, len(rows))]
        loads = dict(zip(busy, np.array_split(rows, len(busy)), strict=True))
        carried = yield from _carry(board, tag, target, loads, mail)
        if left := [load for carrier, load in loads.items() if carrier not in carried]:
            queue.append(np.concatenate(left))
            able, failures = carried or able[1:] + able[:1], failures + (not carried)
        if not carried:
            continue
        done = {c: Piece(pack_rows(loads[c]), pack_rows(versions[loads[c]])) for c in carried}
        order = Install(done, None if queue else roster.head)
        outcomes = yield {address: Task(tag, order, mail.to(address, Step.REPAIRED))}
        if address not in outcomes:
            raise RetryError("no reply")
        if unheard := done.keys() & outcomes[address].silent:
            queue.append(np.concatenate([loads[carrier] for carrier in carried]))
            able, failures = [c for c in able if c not in unheard], failures + 1
        elif problem := outcomes[address].problem:
            raise RetryError(problem.text)
    roster.repaired(target)


def _carry(
    board: Switchboard, tag: Tag, target: int, loads: dict[str, Rows], mail: Mail
) -> Flow[list[str]]:
    """Take each carrier's rows from the helpers. Returns the carriers that rebuilt theirs."""
    readings = {c: board.roster.reading(rows, tag.attempt, [target]) for c, rows in loads.items()}
    helpers = sorted({helper for reading in readings.values() for helper in reading.asked})
    helped = yield {
        database_address(helper): Task(
            tag, Help(target, {c: r for c, r in readings.items() if helper in r.asked})
        )
        for helper in helpers
    }
    mail.collect(succeeded(helped))
    outcomes = yield {
        carrier: Task(tag, Carry(target, reading), mail.to(carrier, Step.HELP))
        for carrier, reading in readings.items()
    }
    mail.collect(succeeded(outcomes))
    return list(succeeded(outcomes))


def _tag(board: Switchboard) -> Tag:
    head = board.roster.head
    return board.tag(head.round if head else 0, Phase.UPKEEP)
