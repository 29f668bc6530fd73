"""A union's segments as own rows sees them: *binned* tables, and those that travel whole."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.bins import Bins, bin_count
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.messages import Plan, ProblemKind, Setup, database_index
from flwr_fsl.protocol.task_context import RowsRefusalError
from flwr_fsl.protocol.vectors import batch_of


class Tables:
    def __init__(self, setup: Setup, plan: Plan) -> None:
        if len(plan.bounds) != len(setup.segments):
            raise ValueError("the plan needs a bound for each segment")
        assert plan.reading
        self.union, self._plan = batch_of(setup, plan), plan
        self.binned = [
            s for s, part in enumerate(self.union.parts) if plan.bounds[s] and len(part.rows)
        ]
        whole = [part.rows for s, part in enumerate(self.union.parts) if s not in self.binned]
        self.whole = Batch(setup, np.concatenate([self.union.rows[:0], *whole]))

    def bins(self, segment: int) -> Bins:
        rows, bound = self.union.parts[segment].rows, self._plan.bounds[segment]
        return _bins(rows.tobytes(), bin_count(bound), f"bins {self._plan.round}")

    def match(self, rows: Rows) -> dict[int, tuple[NDArray[np.intp], NDArray[np.intp]]]:
        """By binned segment: the bin and the slot of each of a client's rows."""
        positions, matched = self.union.positions(rows), {}
        for segment in self.binned:
            if (found := self.bins(segment).match(positions[segment])) is None:
                raise RowsRefusalError(
                    ProblemKind.FAILED, "by a rare chance its rows do not fit the bins"
                )
            matched[segment] = found
        return matched


@lru_cache(maxsize=8)
def _bins(rows: bytes, count: int, salt: str) -> Bins:
    return Bins(np.frombuffer(rows, np.uint32), count, salt)


def dealer_number(plan: Plan, address: str) -> int:
    """Which of the two dealers a database is part of."""
    for number, team in enumerate(plan.dealers):
        if database_index(address) in team:
            return number
    raise ValueError("it is no dealer")


def all_dealers(plan: Plan) -> list[int]:
    return [database for team in plan.dealers for database in team]
