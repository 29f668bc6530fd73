"""The noisy votes of privacy's selection, by table."""

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.privacy.selection import unpack_votes
from flwr_fsl.submodels.layout import Layout


def votes_by_table(layout: Layout, rows: Rows, packed: bytes) -> dict[str, NDArray[np.float32]]:
    """For each table that had a vote: the vote of each of its rows among the selected `rows`."""
    votes = unpack_votes(packed, count=len(rows))
    by_table = {}
    start = 0
    for table, ids in zip(layout.tables, layout.ids(rows), strict=True):
        own = votes[start : start + len(ids)]
        start += len(ids)
        if len(own) and not np.isnan(own).any():
            by_table[table.name] = own
    return by_table
