"""What becomes of the rows' numbers when tables grow.

Rows are numbered through all segments in order. A row keeps its segment and its *id*, which is its
place in that segment. So its number rises by the rows that earlier segments have gained.

`before` and `after` are always the numbers of rows in each segment.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Batch, Rows, starts

# For rounding, this odd number sets the segments' ids far apart.
_SEGMENT_STRIDE = 0x9E3779B1


def locate(rows: Rows, sizes: Sequence[int]) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """The segment and the id of each of these rows, in a model whose segments have these sizes."""
    first_rows = np.cumsum([0, *sizes])
    segments = np.searchsorted(first_rows, rows, side="right") - 1
    return segments, rows - first_rows[segments]


def renumber(rows: Rows, before: Sequence[int], after: Sequence[int]) -> Rows:
    """The numbers that these rows have after a growth."""
    segments, ids = locate(rows, before)
    first_rows = np.cumsum([0, *after])
    renumbered: Rows = (first_rows[segments] + ids).astype(np.uint32)
    return renumbered


def added_rows(before: Sequence[int], after: Sequence[int]) -> Rows:
    """The numbers of the rows that a growth adds."""
    ends = np.cumsum(after)
    parts = []
    for end, old, new in zip(ends, before, after, strict=True):
        parts.append(np.arange(end - (new - old), end, dtype=np.uint32))
    return np.concatenate(parts)


def rounding_numbers(batch: Batch) -> list[Rows]:
    """For each segment, the numbers by which the rounding of the batch's rows is decided.

    They follow from the rows' ids, so that no table's size has a say in them. Only a model of an
    earlier release goes on with the rows' numbers.
    """
    if not batch.setup.rounds_by_id:
        return [part.rows for part in batch.parts]
    numbers = []
    for segment, (part, first_row) in enumerate(
        zip(batch.parts, starts(batch.setup), strict=False)
    ):
        offset = (segment * _SEGMENT_STRIDE - first_row) % 2**32
        numbers.append(part.rows + np.uint32(offset))
    return numbers
