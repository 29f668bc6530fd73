"""The choice of the rows that a run with privacy may change.

Each client spreads a vote of norm at most 1 evenly over the rows of its own data. The dealers add
noise to the sum, and the rows that pass a threshold are the union of every round.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import MAX_SYMBOLS, Rows, starts
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.vectors import VectorFormat

# One for each selected row, in units of a client's whole vote. NaN for a row that needed no vote.
Votes: TypeAlias = NDArray[np.float32]
_PACKED = np.dtype("<f4")
# A client keeps votes of at least so many bytes. Smaller ones go with every call, since a client
# that has lost them costs an exchange.
FEWEST_KEPT_VOTE_BYTES = 2**12


class Selection:
    """The vote's vector, which has one symbol for each row of the model.

    A segment whose threshold is None gets no votes, and is selected whole.
    """

    def __init__(self, setup: Setup, plan: Plan) -> None:
        noise = plan.noise
        if not noise or len(noise.norms) != 1 or len(noise.thresholds) != len(setup.segments):
            raise ValueError("a selection needs its noise, and a threshold for each segment")
        if setup.rows > MAX_SYMBOLS:
            raise ValueError(f"a selection takes at most {MAX_SYMBOLS} rows")
        self._norm = noise.norms[0]
        self._thresholds = noise.thresholds
        # These are the first rows of all segments but the first.
        self._boundaries = starts(setup)[1:-1]
        self.vectors = VectorFormat(
            Field(setup.prime), setup.rows, tally.SHORT, setup.parameters.seeded
        )

    def fill(self, main: Symbols, rows: Rows) -> None:
        """Write a client's vote for these sorted rows into `main`.

        Each table gets an equal part of the squared norm, however many of its rows are voted for.
        The part of a table with no such row stays unused.
        """
        by_segment = np.split(rows, rows.searchsorted(self._boundaries))
        pairs = zip(by_segment, self._thresholds, strict=True)
        voted = [own for own, threshold in pairs if threshold is not None]
        for own in voted:
            if len(own):
                main[own] = math.isqrt(self._norm**2 // (len(voted) * len(own)))

    def open(self, total: Symbols) -> Rows:
        """The selected rows, given the sum of all votes and noise."""
        votes = FixedPoint(self.vectors.field).to_values(total)
        by_segment = np.split(votes, self._boundaries)
        passed = []
        for own_votes, threshold in zip(by_segment, self._thresholds, strict=True):
            if threshold is None:
                passed.append(np.ones(len(own_votes), dtype=bool))
            else:
                passed.append(own_votes > threshold)
        return np.flatnonzero(np.concatenate(passed)).astype(np.uint32)

    def votes(self, total: Symbols, rows: Rows) -> Votes:
        """The noisy totals of these rows. The votes have paid for them, so they may be shown."""
        units = FixedPoint(self.vectors.field).to_values(total[rows])
        votes = (units / self._norm).astype(np.float32)
        had_a_vote = np.array([threshold is not None for threshold in self._thresholds])
        segments = np.searchsorted(self._boundaries, rows, side="right")
        votes[~had_a_vote[segments]] = np.nan
        return votes


def pack_votes(votes: Votes) -> bytes:
    return votes.astype(_PACKED).tobytes()


def unpack_votes(packed: bytes, count: int) -> Votes:
    """The votes of `count` rows. All are NaN if `packed` has none, or another number of them."""
    if len(packed) != count * _PACKED.itemsize:
        return np.full(count, np.nan, np.float32)
    return np.frombuffer(packed, _PACKED).astype(np.float32)
