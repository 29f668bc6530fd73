"""A database's side of a growth: it takes new rows, and never lets them touch those that it has."""

import numpy as np
from msgspec.structs import replace

from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.growth import locate
from flwr_fsl.protocol.messages import EnvelopeKind, Extend, Setup, Stage
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.protocol.roles.stored_shares import StoredShares
from flwr_fsl.protocol.task_context import TaskContext


def extend(context: TaskContext, order: Extend, shares: StoredShares, attempts: Attempts) -> None:
    """Stage the next piece of a growth. No read or write reaches its rows before the commit."""
    shares.check_current(context)
    before = context.setup
    after = _checked_growth(before, order.stage)
    batch = Batch.unpack(after, order.rows)

    extent = shares.store.extent()
    loaded = extent.loaded if extent.staged == order.stage else 0
    if not _are_next(batch.rows, before, after, loaded):
        raise ValueError("a growth brings only new rows, each once and in order")
    attempts.check(context.tag)
    (planes,) = context.gather(EnvelopeKind.LOAD, [order.sender], batch.parse_share)

    # Shares of two attempts do not fit together. So an earlier attempt stops counting before any
    # of its rows is overwritten, and a piece counts only once it is stored.
    owner = shares.owner(before)
    extent = replace(
        extent.with_slots_for(after), held=before.stage, staged=order.stage, loaded=loaded
    )
    shares.store.set_extent(owner, extent)
    versions = np.zeros(len(batch.rows), np.uint32)
    shares.store.install(owner, shares.for_store(batch, versions, planes), completes=None)
    shares.store.set_extent(owner, replace(extent, loaded=loaded + len(batch.rows)))
    attempts.join(context.tag)


def _checked_growth(before: Setup, stage: Stage) -> Setup:
    """The set-up at this stage, which must follow `before` and take no row away."""
    if stage.growth is None:
        raise ValueError("a growth needs its id")
    after = before.grown(stage.rows, stage.growth.id)
    if after.stage != stage:
        raise ValueError("the growth does not follow the last")
    if any(new < old for old, new in zip(before.stage.rows, stage.rows, strict=True)):
        raise ValueError("a growth takes no row away")
    return after


def _are_next(rows: Rows, before: Setup, after: Setup, loaded: int) -> bool:
    """Whether these are the new rows that follow the first `loaded` of them."""
    old_sizes = np.array(before.stage.rows)
    segments, ids = locate(rows, after.stage.rows)
    if (ids < old_sizes[segments]).any():
        return False
    places_among_new = rows - np.cumsum(old_sizes)[segments]
    return np.array_equal(places_among_new, np.arange(loaded, loaded + len(rows)))
