"""The private choice of the rows that a run may change.

Each client spreads a vote of norm at most 1 evenly over the rows of its own data. The dealers add
noise to the sum, and the rows that pass a threshold are the union of every round.
"""

import math

import numpy as np

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import MAX_SYMBOLS, Rows, starts
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.vectors import VectorFormat


class Selection:
    def __init__(self, setup: Setup, plan: Plan) -> None:
        noise = plan.noise
        if not noise or (len(noise.norms), len(noise.thresholds)) != (1, len(setup.segments)):
            raise ValueError("a selection needs its noise, and a threshold for each segment")
        if setup.rows > MAX_SYMBOLS:
            raise ValueError(f"a selection takes at most {MAX_SYMBOLS} rows")
        self._norm, self._thresholds, self._starts = noise.norms[0], noise.thresholds, starts(setup)
        self.vectors = VectorFormat(
            Field(setup.prime), setup.rows, tally.SHORT, setup.parameters.seeded
        )

    def fill(self, main: Symbols, rows: Rows) -> None:
        """Each table gets an equal part of the vote, however many of its rows are needed."""
        parts = np.split(rows, rows.searchsorted(self._starts[1:-1]))
        voted = [own for own, t in zip(parts, self._thresholds, strict=True) if t is not None]
        for own in filter(len, voted):
            main[own] = math.isqrt(self._norm**2 // (len(voted) * len(own)))

    def open(self, total: Symbols) -> Rows:
        votes = FixedPoint(self.vectors.field).to_values(total)
        passed = [
            np.ones(len(part), bool) if threshold is None else part > threshold
            for part, threshold in zip(
                np.split(votes, self._starts[1:-1]), self._thresholds, strict=True
            )
        ]
        return np.flatnonzero(np.concatenate(passed)).astype(np.uint32)
