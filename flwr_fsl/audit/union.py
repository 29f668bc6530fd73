"""Whether a database can tell how many clients need a row, by enumeration in GF(5).

The union is not linear in its multipliers, so every value of all randomness is tried. Each row
of one large union takes one combination, and the rows' views together are the distribution.
"""

from collections import defaultdict
from collections.abc import Sequence
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.seeds import Seeds
from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.coordinator.masked_sum import MaskedSum
from flwr_fsl.protocol.coordinator.participants import Participants
from flwr_fsl.protocol.messages import Phase, Segment, Setup, database_address
from flwr_fsl.protocol.parameters import Parameters, Randomness
from flwr_fsl.protocol.unions import multipliers
from flwr_fsl.sandbox.network import Sandbox, ScriptedWorker

_PRIME = 5
_CLIENTS = ["client-0", "client-1"]
_DATABASES = 3


class _Enumeration:
    """One union, in which draw after draw gives the next digit of each row's number."""

    def __init__(self, needed_by: Sequence[bool], rows: int, randomness: Randomness) -> None:
        self._rows, self.combinations, self._seeds = rows, 1, Seeds()
        self._streams: dict[bytes, Symbols] = {}
        self._bodies = defaultdict[str, list[bytes]](list)
        parameters = Parameters.resolve(N=_DATABASES, D=2, min_clients=2, randomness=randomness)
        workers = {
            client: ScriptedWorker({1: (np.arange(rows * needs, dtype=np.uint32), np.zeros(0))})
            for client, needs in zip(_CLIENTS, needed_by, strict=True)
        }
        setup = Setup("audit", parameters, (Segment(rows, 1),), _PRIME)
        sandbox = Sandbox(setup, workers, self._source)
        scheduler = sandbox.coordinator().scheduler
        with (
            self._seeds.expanding(self._expand),
            patch.object(multipliers, "nonzero_at", self._nonzero),
        ):
            scheduler.run(MaskedSum(scheduler, 1, Phase.UNION, Participants(_CLIENTS)).run())
        for sender, _, reply in sandbox.transcript:
            for envelope in (e for outcome in reply.outcomes for e in outcome.outbox):
                for party in (sender, *envelope.receivers):
                    self._bodies[party].append(envelope.body.data)

    def distribution(self, parties: Sequence[str]) -> NDArray[np.void]:
        """All that these parties have of each row, sorted."""
        bodies = [body for party in parties for body in self._bodies[party]]
        known = self._seeds.known(parties, (body for body in bodies if len(body) < self._rows))
        view = [np.frombuffer(b[-self._rows :], np.uint8) for b in bodies if len(b) >= self._rows]
        view += [stream for seed, stream in self._streams.items() if seed in known]
        return np.sort(np.stack(view, axis=1).view(f"V{len(view)}").ravel())

    def _digits(self, field: Field, count: int, nonzero: bool = False) -> Symbols:
        if field.prime != _PRIME:
            return field.zeros(count)
        choices = _PRIME - nonzero
        digits = np.arange(self._rows) // self.combinations % choices + nonzero
        self.combinations *= choices
        return digits.astype(field.dtype)

    def _expand(self, seed: bytes, field: Field, count: int, nonzero: bool = False) -> Symbols:
        if field.prime != _PRIME:
            return field.zeros(count)
        if seed not in self._streams:
            self._streams[seed] = self._digits(field, count, nonzero)
        return self._streams[seed]

    def _nonzero(self, seed: bytes, field: Field, rows: Rows) -> Symbols:
        return self._expand(seed, field, self._rows, nonzero=True)[rows]

    def _source(self, party: str) -> Source:
        seeds, digits = self._seeds, self._digits

        class Digits(Source):
            def fill(self, buffer: memoryview) -> None:
                buffer[:] = seeds.draw(party)

            def symbols(self, field: Field, count: int, *, nonzero: bool = False) -> Symbols:
                return digits(field, count, nonzero)

        return Digits()


def findings(randomness: Randomness) -> list[Finding]:
    rows = _Enumeration([True, True], 1, randomness).combinations
    needs = [True, False], [False, True], [True, True]
    runs = [_Enumeration(needed_by, rows, randomness) for needed_by in needs]
    if any(run.combinations != rows for run in runs):
        raise RunStoppedError("The union's use of randomness depends on its inputs.")

    def distinguishes(*parties: str) -> bool:
        first, *others = (run.distribution(parties) for run in runs)
        return not all(np.array_equal(first, other) for other in others)

    databases = [database_address(index) for index in range(_DATABASES)]
    what = f"who needs a row of the union (GF(5), {rows:,} cases)"
    alone, together = any(map(distinguishes, databases)), distinguishes(*databases)
    words = {False: "nothing", True: "something"}
    return [
        Finding("any one of 3 databases, at J=1", what, words[alone], words[False], not alone),
        Finding("control: all 3 databases", what, words[together], words[True], together),
    ]
