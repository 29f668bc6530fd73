"""The coordinator's flows beside training: checks, the first sharing, plain reads and repair."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Batch, Rows, join, pack_rows, pieces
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
from flwr_fsl.protocol.roster import RetryError
from flwr_fsl.protocol.space import noise_source
from flwr_fsl.protocol.switchboard import Flow, Mail, Switchboard, succeeded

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
    commit, targets = _tag(board).commit, roster.live
    for rows in pieces(setup):
        roster.require(targets, roster.parameters.quorum, "live")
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
    """Have D + 2A databases address their shares of some rows to the receivers."""
    roster = board.roster
    reading = roster.reading(rows, tag.attempt)
    task = Task(tag, Serve(reading, tuple(receivers)))
    served = succeeded((yield dict.fromkeys(map(database_address, reading.readers), task)))
    lost = [d for d in reading.readers if database_address(d) not in served]
    # An honest database's gap would leave too little to outvote a liar.
    if not set(lost) <= set(roster.events.liars):
        raise RetryError(f"databases {lost} did not serve their rows")
    mail = Mail()
    mail.collect(served)
    return reading, mail


def heal(board: Switchboard, carriers: Sequence[str]) -> Flow[None]:
    """Repair every live database that is stale or damaged. What fails waits for another round."""
    roster = board.roster
    for target in roster.live:
        if carriers and (target in roster.damaged or not roster.is_current(target)):
            roster.check_journal()
            try:
                yield from _repair(board, target, carriers)
            except RetryError as error:
                log.warning("Database %d is not repaired yet: %s", target, error)


def _repair(board: Switchboard, target: int, carriers: Sequence[str]) -> Flow[None]:
    roster, address = board.roster, database_address(target)
    stale = roster.stale_rows(target)
    queue, failures = list(pieces(roster.setup, stale)) or [stale], 0
    able = list(carriers)
    while queue:
        rows, tag = queue.pop(), _tag(board)
        loads = dict(zip(able, np.array_split(rows, len(able)), strict=True))
        loads = {carrier: load for carrier, load in loads.items() if load.size}
        mail = Mail()
        carried = yield from _carry(board, tag, target, loads, mail)
        if left := [load for carrier, load in loads.items() if carrier not in carried]:
            queue.append(np.concatenate(left))
            able = carried or list(carriers)
            if (failures := failures + (not carried)) == _REPAIR_TRIES:
                raise RetryError("no client carried its rows")
        versions = roster.journal.versions
        done = {c: Piece(pack_rows(loads[c]), pack_rows(versions[loads[c]])) for c in carried}
        order = Install(done, None if queue else roster.head)
        outcomes = yield {address: Task(tag, order, mail.to(address, Step.REPAIRED))}
        if not succeeded(outcomes):
            problem = outcomes[address].problem if outcomes else None
            raise RetryError(problem.text if problem else "no reply")
    roster.repaired(target)


def _carry(
    board: Switchboard, tag: Tag, target: int, loads: dict[str, Rows], mail: Mail
) -> Flow[list[str]]:
    """Take each carrier's rows from the helpers. Returns the carriers that rebuilt theirs."""
    if not loads:
        return []
    readings = {c: board.roster.reading(rows, tag.attempt, target) for c, rows in loads.items()}
    helpers = sorted({helper for reading in readings.values() for helper in reading.readers})
    helped = yield {
        database_address(helper): Task(
            tag, Help(target, {c: r for c, r in readings.items() if helper in r.readers})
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
