"""A union's segments as own rows sees them: *binned* tables, and those that travel whole.

Public hashes put each of a binned table's rows in the union into three bins. A *slot* is one row
in one bin, and slots are numbered through all bins in order.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.bins import Bins, bin_count
from flwr_fsl.coding.randomness import Keystream
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.messages import EnvelopeKind, Plan, ProblemKind, Setup, database_index
from flwr_fsl.protocol.task_context import RowsRefusalError
from flwr_fsl.protocol.vectors import batch_of

Bits: TypeAlias = NDArray[np.uint8]  # eight to a byte, the lowest first
# Envelopes that a client must send: the kind of each, and the databases that it goes to.
Due: TypeAlias = list[tuple[EnvelopeKind, Sequence[int]]]

# This is several times as many clients as a simulation has under way at once.
_REMEMBERED_MATCHINGS = 128


class Matching(NamedTuple):
    """Where a client's rows of one table are, each in a different bin. Both are (rows,)."""

    bins: NDArray[np.intp]
    slots: NDArray[np.intp]


class Tables:
    """What the read and the write of own rows have in common. Its attributes are public."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        if len(plan.bounds) != len(setup.segments):
            raise ValueError("the plan needs a bound for each segment")
        self._plan = plan
        self._bins: dict[int, Bins] = {}  # by segment
        self._matchings: dict[bytes, dict[int, Matching]] = {}  # by a client's rows
        self.union = batch_of(setup, plan)
        # These are the segments that have a bound, and have rows in the union.
        self.binned: list[int] = []
        whole_rows = [self.union.rows[:0]]
        for segment, part in enumerate(self.union.parts):
            if plan.bounds[segment] and len(part.rows):
                self.binned.append(segment)
            else:
                whole_rows.append(part.rows)
        # This is the rest of the union, which every client reads and masks.
        self.whole = Batch(setup, np.concatenate(whole_rows))

    def bin_count(self, segment: int) -> int:
        return bin_count(self._plan.bounds[segment])

    def bins(self, segment: int) -> Bins:
        if segment not in self._bins:
            rows = self.union.parts[segment].rows.tobytes()
            self._bins[segment] = _bins(rows, self.bin_count(segment), bins_salt(self._plan))
        return self._bins[segment]

    def match(self, rows: Rows) -> dict[int, Matching]:
        """Give each of a client's rows a bin of its own, by binned segment."""
        # A client asks several times in a row. The answer depends on nothing but the rows, so one
        # that is remembered tells no other client anything.
        key = rows.astype(np.uint32).tobytes()
        matchings = self._matchings.get(key)
        if matchings is None:
            if len(self._matchings) >= _REMEMBERED_MATCHINGS:
                self._matchings.clear()
            matchings = self._match(rows)
            self._matchings[key] = matchings
        return matchings

    def _match(self, rows: Rows) -> dict[int, Matching]:
        positions = self.union.positions(rows)
        matchings = {}
        for segment in self.binned:
            found = self.bins(segment).match(positions[segment])
            if found is None:
                raise RowsRefusalError(
                    ProblemKind.FAILED, "by a rare chance its rows do not fit the bins"
                )
            matchings[segment] = Matching(*found)
        return matchings


def bins_salt(plan: Plan) -> str:
    """All sums of a round have the same hashes, so a client can choose bins before the union."""
    return f"bins {plan.round}"


@lru_cache(maxsize=8)
def _bins(rows: bytes, count: int, salt: str) -> Bins:
    """This is cached, because every step of every party in a process needs the same bins."""
    return Bins(np.frombuffer(rows, np.uint32), count, salt)


def draw_subsets(seed: bytes, size: int) -> Bits:
    """So many bytes of uniform bits, each of which says whether a slot is in a subset."""
    bits = np.empty(size, np.uint8)
    Keystream(seed).fill(bits.data)
    return bits


def dealer_number(plan: Plan, address: str) -> int:
    """Which of the two dealers a database is part of: 0 or 1."""
    for number, team in enumerate(plan.dealers):
        if database_index(address) in team:
            return number
    raise ValueError("it is no dealer")


def all_dealers(plan: Plan) -> list[int]:
    """The members of all the dealers' teams."""
    return [database for team in plan.dealers for database in team]
