"""Whether a database can tell how many clients need a row, by enumeration in GF(5).

The union is not linear in its multipliers, so every value of all randomness is tried. Each row
of one large union takes one combination, and the rows' views together are the distribution.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.sandbox import Sandbox, ScriptedWorker
from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.masked_sum import Guests, MaskedSum
from flwr_fsl.protocol.messages import Phase, Segment, Setup, database_address
from flwr_fsl.protocol.parameters import Parameters

_PRIME = 5
_CLIENTS = ["client-0", "client-1"]
_PARAMETERS = Parameters.resolve(N=3, D=2, min_clients=2, randomness="full")


class _Digits(Source):
    """Draw after draw gives the next digit of each row's number."""

    def __init__(self, rows: int) -> None:
        self._numbers, self.combinations = np.arange(rows), 1

    def fill(self, buffer: memoryview) -> None:
        buffer[:] = bytes(len(buffer))

    def symbols(self, field: Field, count: int, *, nonzero: bool = False) -> Symbols:
        if field.prime != _PRIME:
            return super().symbols(field, count, nonzero=nonzero)
        choices = _PRIME - nonzero
        digits = self._numbers // self.combinations % choices + nonzero
        self.combinations *= choices
        return digits.astype(field.dtype)


def _views(needed_by: Sequence[bool], rows: int) -> tuple[dict[str, list[bytes]], int]:
    """What each party sends and gets of every row, and how many combinations there are."""
    setup, digits = Setup("audit", _PARAMETERS, (Segment(rows, 1),), _PRIME), _Digits(rows)
    workers = {
        client: ScriptedWorker({1: (np.arange(rows * needs, dtype=np.uint32), np.zeros(0))})
        for client, needs in zip(_CLIENTS, needed_by, strict=True)
    }
    sandbox = Sandbox(setup, workers, lambda _: digits)
    board = sandbox.coordinator().board
    board.run(MaskedSum(board, 1, Phase.UNION, Guests(_CLIENTS)).run())
    views = defaultdict(list)
    for sender, _, reply in sandbox.transcript:
        for envelope in (e for outcome in reply.outcomes for e in outcome.outbox):
            for party in (sender, *envelope.receivers):
                views[party].append(envelope.body.data[-rows:])
    return views, digits.combinations


def _distribution(view: list[bytes]) -> NDArray[np.void]:
    symbols = np.stack([np.frombuffer(part, np.uint8) for part in view], axis=1)
    return np.sort(symbols.view(f"V{len(view)}").ravel())


def findings() -> list[Finding]:
    _, rows = _views([True, True], 1)
    runs = [_views(needed_by, rows) for needed_by in ([True, False], [False, True], [True, True])]
    if any(combinations != rows for _, combinations in runs):
        raise RunStoppedError("The union's use of randomness depends on its inputs.")

    def distinguishes(*parties: str) -> bool:
        first, *others = (
            _distribution([p for party in parties for p in views[party]]) for views, _ in runs
        )
        return not all(np.array_equal(first, other) for other in others)

    databases = [database_address(index) for index in range(_PARAMETERS.N)]
    what = f"who needs a row of the union (GF(5), {rows:,} cases)"
    alone, together = any(map(distinguishes, databases)), distinguishes(*databases)
    words = {False: "nothing", True: "something"}
    return [
        Finding("any one of 3 databases, at J=1", what, words[alone], words[False], not alone),
        Finding("control: all 3 databases", what, words[together], words[True], together),
    ]
