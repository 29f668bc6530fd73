"""Puts the initial model on the databases."""

from collections.abc import Callable

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Batch, join, pack_rows, pack_versions, pieces
from flwr_fsl.protocol.coordinator.outcomes import Flow, Outcomes
from flwr_fsl.protocol.coordinator.roster import DatabaseRoster
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.messages import (
    Commit,
    Envelope,
    EnvelopeKind,
    Extend,
    Install,
    Piece,
    Task,
    database_address,
)
from flwr_fsl.protocol.vectors import noise_source


def share(
    scheduler: Scheduler, initial: Callable[[Batch], Symbols], sender: str, random: Source
) -> Flow[Commit]:
    """Encode the initial model, piece by piece, onto the live databases.

    A database that misses a piece gets no later one. It is repaired afterwards.
    """
    roster = scheduler.roster
    setup = roster.setup
    commit = scheduler.storage_tag().commit()
    targets = roster.live
    for rows in pieces(setup):
        roster.require(targets, needed=roster.parameters.readers, state="live")
        batch = Batch(setup, rows)
        piece = Piece(rows=pack_rows(rows), versions=pack_versions(np.zeros_like(rows)))
        is_last = rows[-1] == setup.rows - 1
        order = Install({sender: piece}, completes=commit if is_last else None, initial=True)
        targets = yield from load_piece(
            scheduler, order, batch, initial(batch), sender, targets, random
        )
    roster.require(targets, needed=roster.parameters.readers, state="live")
    return commit


def load_piece(
    scheduler: Scheduler,
    order: Install | Extend,
    batch: Batch,
    vector: Symbols,
    sender: str,
    targets: list[int],
    random: Source,
) -> Flow[list[int]]:
    """Send each target its share of a batch's vector. Returns those that have stored theirs."""
    tag = scheduler.storage_tag()
    shares = batch.encode(vector, noise_source(batch.setup, random), targets)
    tasks = {}
    for address, planes in zip(map(database_address, targets), shares, strict=True):
        envelope = Envelope(EnvelopeKind.LOAD, sender, (address,), join(*planes))
        tasks[address] = Task(tag, order, (envelope,))
    outcomes = yield tasks
    return _those_that_stored(scheduler.roster, targets, outcomes)


def _those_that_stored(roster: DatabaseRoster, targets: list[int], outcomes: Outcomes) -> list[int]:
    stored = []
    for database in targets:
        outcome = outcomes.get(database_address(database))
        if outcome is None:
            continue
        if outcome.problem:
            roster.lost(database, outcome.problem.text)
        else:
            stored.append(database)
    return stored
