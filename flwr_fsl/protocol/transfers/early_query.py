"""A query for own rows that a client sends with its answer to the union, to save an exchange.

The union is not known by then. But a row's three bins follow from its number alone, so a client
can already give each of its rows a bin. Its subsets have a bit for each of three hashes and each
row of the *whole table*. A dealer later keeps only the bits of the union's rows, and then holds
just what a `Query` would have sent it.
"""

import math
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.bins import Bins, bin_count
from flwr_fsl.coding.hashing import HASHES
from flwr_fsl.coding.randomness import SEED_BYTES, Source
from flwr_fsl.protocol.batch import Batch, Rows, join, starts
from flwr_fsl.protocol.messages import Blob, Bounds, EnvelopeKind, Plan, Setup
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers.tables import Bits, Tables, bins_salt, draw_subsets
from flwr_fsl.stages import stage

# A nonce ties the two dealers' replies to one query.
NONCE_BYTES = 8
# For each bin and each column of a table, a client reads and writes about so many bytes anyway.
_BYTES_PER_BIN_AND_COLUMN = 16


def query_bytes(setup: Setup, bounds: Bounds) -> int:
    """The size of an early query's subsets."""
    return math.ceil(_first_bits(setup, bounds)[-1] / 8)


def pays(setup: Setup, bounds: Bounds) -> bool:
    """Whether the tables are so small that an early query at most doubles a client's traffic."""
    columns = sum(
        bin_count(bound) * segment.width
        for segment, bound in zip(setup.segments, bounds, strict=False)
        if bound
    )
    return 0 < query_bytes(setup, bounds) <= _BYTES_PER_BIN_AND_COLUMN * columns


@stage
def send(context: TaskContext, plan: Plan, rows: Rows, random: Source) -> Blob:
    """A client asks for its rows. Each dealer's bits are uniform. Returns the query's nonce."""
    setup = context.setup
    if len(plan.bounds) != len(setup.segments):
        raise ValueError("the plan needs a bound for each segment")
    subset_seed = random.seed()
    nonce = random.seed()[:NONCE_BYTES]
    flipped = draw_subsets(subset_seed, query_bytes(setup, plan.bounds))
    for segment, part in enumerate(Batch(setup, rows).parts):
        if not plan.bounds[segment] or not len(part.rows):
            continue
        bins = Bins(part.rows, bin_count(plan.bounds[segment]), bins_salt(plan))
        found = bins.match(np.arange(len(part.rows)))
        # Rows that fit no bins are refused when the client reads them, which shows the reason.
        if found is None:
            continue
        own_bins, _ = found
        hashes = own_bins // (bins.count // HASHES)
        byte, bit = np.divmod(_bit_numbers(setup, plan.bounds, segment, hashes, part.rows), 8)
        np.bitwise_xor.at(flipped, byte, (1 << bit).astype(np.uint8))
    first, second = plan.dealers
    context.send_to_databases(EnvelopeKind.QUERY, first, join(nonce, subset_seed))
    context.send_to_databases(EnvelopeKind.QUERY, second, join(nonce, flipped))
    return Blob(nonce)


class Narrowing:
    """A dealer's way from an early query's bits to a bit for each slot of the union's bins."""

    def __init__(self, setup: Setup, plan: Plan, tables: Tables) -> None:
        self._size = query_bytes(setup, plan.bounds)
        by_table = [np.zeros(0, np.intp)]
        every_hash = np.arange(HASHES)[:, None]
        for segment in tables.binned:
            slots = tables.bins(segment).slots
            rows = tables.union.parts[segment].rows
            # Each table's slots are padded to whole bytes, with bits that no bin uses.
            numbers = np.zeros(8 * math.ceil(slots.size / 8), np.intp)
            numbers[slots] = _bit_numbers(setup, plan.bounds, segment, every_hash, rows)
            by_table.append(numbers)
        self._bytes, bits = np.divmod(np.concatenate(by_table), 8)
        self._masks = (1 << bits).astype(np.uint8)

    def subsets(self, data: bytes, *, seeded: bool) -> Bits:
        """The subsets of all binned tables, end to end. `data` is what follows the nonce."""
        if len(data) != (SEED_BYTES if seeded else self._size):
            raise ValueError("the query has the wrong length")
        bits = draw_subsets(data, self._size) if seeded else np.frombuffer(data, np.uint8)
        return np.packbits(bits.take(self._bytes) & self._masks, bitorder="little")


def _first_bits(setup: Setup, bounds: Bounds) -> list[int]:
    """Where each segment's bits begin, and last their number. One without a bound has none."""
    counts = [
        HASHES * segment.rows if bound else 0
        for segment, bound in zip(setup.segments, bounds, strict=False)
    ]
    return list(accumulate(counts, initial=0))


def _bit_numbers(
    setup: Setup, bounds: Bounds, segment: int, hashes: NDArray[np.intp], rows: Rows
) -> NDArray[np.intp]:
    """Which bits stand for these rows of a segment, in the bins that these hashes give them."""
    within_table = rows.astype(np.intp) - int(starts(setup)[segment])
    return _first_bits(setup, bounds)[segment] + HASHES * within_table + hashes
