"""The biases of a run with privacy, which come from the noisy votes and are not trained.

The selection has already paid for the votes, and they tell an item's popularity better than noisy
training could. A client's whole clipped step is then left to the embeddings.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.recsys.dataset import Ints

# In a small table, the threshold can let a row pass whose noisy votes are below zero.
_FEWEST_VOTES = 0.01


@dataclass(frozen=True, eq=False)
class Selection:
    """The sorted items that privacy has selected, and their noisy votes, if those are known."""

    items: Ints
    votes: NDArray[np.float32] | None

    def biases_of(self, items: Ints) -> NDArray[np.float32]:
        """The biases of these selected items. Without votes, all are zero."""
        if self.votes is None:
            return np.zeros(len(items), np.float32)
        votes = self.votes[self.items.searchsorted(items)]
        biases: NDArray[np.float32] = np.log(np.maximum(votes, _FEWEST_VOTES), dtype=np.float32)
        return biases

    def applied_to(self, table: NDArray[np.float32]) -> NDArray[np.float32]:
        """The table that ranks items, from the trained one. Both are (items, dim + 1).

        An item that is not selected gets no embedding, and a bias of −∞ so that it ranks last.
        """
        ranking_table = np.zeros_like(table)
        ranking_table[:, -1] = -np.inf
        ranking_table[self.items, :-1] = table[self.items, :-1]
        ranking_table[self.items, -1] = self.biases_of(self.items)
        return ranking_table
