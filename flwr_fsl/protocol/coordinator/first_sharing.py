"""Puts the initial model on the databases."""

from collections.abc import Callable

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Batch, join, pack_rows, pack_versions, pieces
from flwr_fsl.protocol.coordinator.outcomes import succeeded
from flwr_fsl.protocol.coordinator.scheduler import Flow, Scheduler
from flwr_fsl.protocol.messages import (
    Commit,
    Envelope,
    EnvelopeKind,
    Install,
    Piece,
    Task,
    database_address,
)
from flwr_fsl.protocol.vectors import noise_source


def share(
    scheduler: Scheduler, initial: Callable[[Batch], Symbols], sender: str, random: Source
) -> Flow[Commit]:
    """Encode the initial model, piece by piece, onto the live databases."""
    roster, setup = scheduler.roster, scheduler.roster.setup
    commit, targets = scheduler.storage_tag().commit(), roster.live
    for rows in pieces(setup):
        roster.require(targets, roster.parameters.readers, "live")
        batch, tag = Batch(setup, rows), scheduler.storage_tag()
        shares = batch.encode(initial(batch), noise_source(setup, random), targets)
        piece = Piece(pack_rows(rows), pack_versions(np.zeros_like(rows)))
        order = Install({sender: piece}, commit if rows[-1] == setup.rows - 1 else None, True)
        outcomes = yield {
            address: Task(
                tag, order, (Envelope(EnvelopeKind.LOAD, sender, (address,), join(*planes)),)
            )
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
