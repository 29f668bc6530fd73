"""Whether a database can tell how many clients need a row, by enumeration in GF(5).

The union is not linear in its multipliers, so every value of all randomness is tried. Each row
of one large union takes one combination, and the rows' views together are the distribution.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.seeds import Seeds
from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.coordinator.attempt import Terms
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.messages import Phase, Segment, Setup, database_address
from flwr_fsl.protocol.parameters import Parameters, Randomness
from flwr_fsl.protocol.unions import multipliers
from flwr_fsl.sandbox.network import Sandbox
from flwr_fsl.sandbox.scripted_worker import ScriptedWorker

_PRIME = 5
_CLIENTS = ["client-0", "client-1"]
_DATABASES = 3
_ROUND = 1
_NOTHING = "nothing"
_SOMETHING = "something"


def findings(randomness: Randomness) -> list[Finding]:
    """Compares what is seen of a row that the first client needs, the second, or both."""
    # A trial with one row counts the combinations, and the real runs have a row for each.
    rows = _Enumeration(needed_by=_CLIENTS, rows=1, randomness=randomness).combinations
    cases = [_CLIENTS[:1], _CLIENTS[1:], _CLIENTS]
    runs = [_Enumeration(needed_by, rows, randomness) for needed_by in cases]
    if any(run.combinations != rows for run in runs):
        raise RunStoppedError("The union's use of randomness depends on its inputs.")

    def tells_apart(parties: Sequence[str]) -> bool:
        first, *others = (run.distribution(parties) for run in runs)
        return not all(np.array_equal(first, other) for other in others)

    def finding(who: str, learns: bool, expected: str) -> Finding:
        what = f"who needs a row of the union (GF(5), {rows:,} cases)"
        learned = _SOMETHING if learns else _NOTHING
        return Finding(who, what, learned, bound=expected, holds=learned == expected)

    databases = [database_address(index) for index in range(_DATABASES)]
    one_learns = any(tells_apart([database]) for database in databases)
    all_learn = tells_apart(databases)
    return [
        finding("any one of 3 databases, at J=1", one_learns, expected=_NOTHING),
        finding("control: all 3 databases", all_learn, expected=_SOMETHING),
    ]


class _Digits:
    """Randomness that gives every row another combination of all draws.

    Draw after draw gives the next digit of each row's number. Each draw so multiplies the number of
    `combinations`, and a union with that many rows has each of them exactly once.
    """

    def __init__(self, rows: int) -> None:
        self.combinations = 1
        self.streams: dict[bytes, Symbols] = {}  # by seed
        self._rows = rows

    def draw(self, field: Field, count: int, nonzero: bool = False) -> Symbols:
        """One symbol for each row. Other fields, such as the tally's, get `count` zeros."""
        if field.prime != _PRIME:
            return field.zeros(count)
        lowest = 1 if nonzero else 0
        choices = _PRIME - lowest
        digits = np.arange(self._rows) // self.combinations % choices
        self.combinations *= choices
        return (lowest + digits).astype(field.dtype)

    def expand(self, seed: bytes, field: Field, count: int, nonzero: bool = False) -> Symbols:
        """A seed's stream is one draw, whoever expands it."""
        if field.prime != _PRIME:
            return field.zeros(count)
        if seed not in self.streams:
            self.streams[seed] = self.draw(field, count, nonzero)
        return self.streams[seed]

    def nonzero_at(self, seed: bytes, field: Field, rows: Rows) -> Symbols:
        return self.expand(seed, field, self._rows, nonzero=True)[rows]


class _DigitSource(Source):
    """A party's randomness, in which symbols are digits and seeds come from `seeds`."""

    def __init__(self, party: str, digits: _Digits, seeds: Seeds) -> None:
        self._party = party
        self._digits = digits
        self._seeds = seeds

    def fill(self, buffer: memoryview) -> None:
        buffer[:] = self._seeds.draw(self._party)

    def symbols(self, field: Field, count: int, *, nonzero: bool = False) -> Symbols:
        return self._digits.draw(field, count, nonzero)


class _Enumeration:
    """One union of so many rows, all of which the clients in `needed_by` need."""

    def __init__(self, needed_by: Collection[str], rows: int, randomness: Randomness) -> None:
        self._rows = rows
        self._seeds = Seeds()
        self._digits = _Digits(rows)
        self._bodies = _bodies_by_party(self._run(needed_by, randomness))

    @property
    def combinations(self) -> int:
        return self._digits.combinations

    def distribution(self, parties: Sequence[str]) -> NDArray[np.void]:
        """For each row, all the symbols that these parties have of it, as one value. Sorted."""
        # A vector ends with a byte for each row. Any shorter body can only hold seeds.
        view = []
        short_bodies = []
        for party in parties:
            for body in self._bodies[party]:
                if len(body) >= self._rows:
                    view.append(np.frombuffer(body[-self._rows :], np.uint8))
                else:
                    short_bodies.append(body)
        known_seeds = self._seeds.known(parties, short_bodies)
        view += [stream for seed, stream in self._digits.streams.items() if seed in known_seeds]

        by_row = np.stack(view, axis=1)
        as_one_value = np.dtype((np.void, len(view)))
        return np.sort(by_row.view(as_one_value).ravel())

    def _run(self, needed_by: Collection[str], randomness: Randomness) -> Sandbox:
        parameters = Parameters.resolve(N=_DATABASES, D=2, min_clients=2, randomness=randomness)
        setup = Setup("audit", parameters, segments=(Segment(self._rows, width=1),), prime=_PRIME)
        workers = {}
        for client in _CLIENTS:
            needed = np.arange(self._rows if client in needed_by else 0, dtype=np.uint32)
            no_increments = np.zeros(0)
            workers[client] = ScriptedWorker({_ROUND: (needed, no_increments)})

        sandbox = Sandbox(setup, workers, self._source)
        scheduler = sandbox.coordinator().scheduler
        with (
            self._seeds.expanding(self._digits.expand),
            patch.object(multipliers, "nonzero_at", self._digits.nonzero_at),
        ):
            terms = Terms(round=_ROUND, phase=Phase.UNION)
            scheduler.run(MaskedSum(scheduler, terms, RetryState(_CLIENTS)).run())
        return sandbox

    def _source(self, party: str) -> Source:
        return _DigitSource(party, self._digits, self._seeds)


def _bodies_by_party(sandbox: Sandbox) -> defaultdict[str, list[bytes]]:
    """The bodies of all envelopes that each party sent, or that were addressed to it."""
    bodies: defaultdict[str, list[bytes]] = defaultdict(list)
    for sender, _, reply in sandbox.transcript:
        for outcome in reply.outcomes:
            for envelope in outcome.outbox:
                for party in (sender, *envelope.receivers):
                    bodies[party].append(envelope.body.data)
    return bodies
