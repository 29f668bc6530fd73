"""The last step of a masked sum: a database adds the routers' messages and takes off the pads."""

from functools import partial

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.sketch import StalledError
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import join, pack_rows
from flwr_fsl.protocol.messages import Blob, Cohort, EnvelopeKind, Open, Opened, Phase, Plan
from flwr_fsl.protocol.privacy.selection import Selection, pack_votes
from flwr_fsl.protocol.roles.members import members_of, pad_of
from flwr_fsl.protocol.roles.phases import summand_of
from flwr_fsl.protocol.roles.router import parse_marked
from flwr_fsl.protocol.roles.stored_shares import StoredShares
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.unions.kinds import union_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat, batch_of, unpadded_sum
from flwr_fsl.protocol.weighting import WEIGHTINGS


def open_sum(context: TaskContext, order: Open, shares: StoredShares) -> Opened:
    """The public part of the sum. It takes every group, because only then do the masks cancel.

    It needs nothing from the earlier steps, so a database that was away for them can open too.
    """
    members = members_of(context, order)
    if sorted(order.routers) != list(Cohort.of(order.groups).groups):
        raise ValueError("every group needs its router")
    routers = list(order.routers.values())
    vectors = summand_of(context.setup, context.tag.phase, order.plan).routed
    # Each router's total has the same pad in it.
    pad = pad_of(context, vectors, members)
    pads = vectors.sum([pad] * len(routers))
    if context.tag.phase is Phase.WRITE:
        return _open_write(context, order, vectors, pads, shares)

    total = vectors.sum(context.gather(EnvelopeKind.ROUTED, routers, vectors.parse))
    vectors.subtract_from(total, pads)
    counts = join(total.tally)
    if context.tag.phase is Phase.UNION:
        return _open_union(context, order.plan, counts, total.main)
    if context.tag.phase is Phase.SELECT and not order.plan.weights.void:
        selection = Selection(context.setup, order.plan)
        rows = selection.open(total.main)
        votes = pack_votes(selection.votes(total.main, rows))
        return Opened(counts, rows=pack_rows(rows), products=Blob(), votes=Blob(votes))
    return Opened(counts, rows=Blob(), products=Blob())


def _open_write(
    context: TaskContext, order: Open, vectors: VectorFormat, pads: Vector, shares: StoredShares
) -> Opened:
    """Only the tally is opened. Of the new rows, the database gets its share and stages it."""
    routers = list(order.routers.values())
    parse = partial(parse_marked, vectors.parse_tally)
    routed = context.gather(EnvelopeKind.ROUTED, routers, parse)
    counts = unpadded_sum(tally.FIELD, [sent.value for sent in routed], pads.tally)
    staged = None
    # A client whose example count has changed spoils the write with noise, and says so here.
    if not counts[tally.UNCOUNTED]:
        marks = {router: sent.mark for router, sent in zip(routers, routed, strict=True)}
        staged = shares.stage(context, batch_of(context.setup, order.plan), marks, pads.main)
    return Opened(join(counts), rows=Blob(), products=Blob(), staged=staged)


def _open_union(context: TaskContext, plan: Plan, counts: Blob, total: Symbols) -> Opened:
    """The products leave the database only if the weighting needs them."""
    try:
        rows, products = union_of(context.setup, plan).open(total)
    except StalledError as error:
        return Opened(counts, rows=Blob(), products=Blob(), overflow=error.rows)
    if WEIGHTINGS[context.parameters.weighting].counts_rows:
        return Opened(counts, rows=pack_rows(rows), products=join(products))
    return Opened(counts, rows=pack_rows(rows), products=Blob())
