"""Puts the new rows of grown tables on the databases.

The databases stage them, the journal commits the growth, and each database takes it when its next
request has the new set-up. Until the commit, the model is as it was.
"""

from collections.abc import Callable, Sequence

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol.batch import Batch, pack_rows, pieces
from flwr_fsl.protocol.coordinator.first_sharing import load_piece
from flwr_fsl.protocol.coordinator.outcomes import Flow
from flwr_fsl.protocol.coordinator.scheduler import Scheduler
from flwr_fsl.protocol.growth import added_rows
from flwr_fsl.protocol.messages import Extend, Setup

_ID_BYTES = 8


def grown(setup: Setup, rows: Sequence[int], random: Source) -> Setup:
    """The set-up after a growth to so many rows in each segment, under a new id."""
    return setup.grown(rows, id=random.seed()[:_ID_BYTES].hex())


def stage(
    scheduler: Scheduler,
    after: Setup,
    initial: Callable[[Batch], Symbols],
    sender: str,
    random: Source,
) -> Flow[None]:
    """Encode the new rows, piece by piece, onto D + 2A or more of the up-to-date databases.

    A database that misses a piece gets no later one. It is repaired after the commit.
    """
    roster = scheduler.roster
    needed = roster.parameters.readers
    targets = [database for database in roster.live if roster.is_current(database)]
    for rows in pieces(after, added_rows(roster.setup.stage.rows, after.stage.rows)):
        roster.require(targets, needed, state="up to date")
        batch = Batch(after, rows)
        order = Extend(after.stage, sender, pack_rows(rows))
        targets = yield from load_piece(
            scheduler, order, batch, initial(batch), sender, targets, random
        )
    roster.require(targets, needed, state="up to date")
