"""Leakage as a rank.

With the multipliers fixed, all that a party sees is linear in the inputs and the randomness. One
run for each basis vector gives that matrix, and one more run at a random point proves it right.
Eliminating the randomness leaves exactly the combinations of inputs that a coalition can compute.
"""

import itertools
import math
import random
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

import galois
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from flwr_fsl.audit.finding import Finding
from flwr_fsl.audit.scenario import PUBLIC, ROUNDS, ROWS, Observed, client_names, play
from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.rsrc import Code
from flwr_fsl.errors import InputError, RunStoppedError
from flwr_fsl.protocol.batch import codes
from flwr_fsl.protocol.messages import Segment, Setup, database_address
from flwr_fsl.protocol.parameters import Parameters

Matrix: TypeAlias = NDArray[np.int64]

_MOST_COALITIONS = 35
_WIDEST = 12
_MOST_VARIABLES = 5000


def _reduced(matrix: Matrix) -> Matrix:
    """The non-zero rows of the reduced row echelon form."""
    matrix = np.unique(matrix[matrix.any(axis=1)], axis=0)
    if matrix.size:
        matrix = np.asarray(galois.GF(MERSENNE_31)(matrix).row_reduce(), np.int64)
    return matrix[matrix.any(axis=1)]


def _rank(*parts: Matrix) -> int:
    return len(_reduced(np.concatenate(parts)))


class Recording:
    def __init__(self, setup: Setup) -> None:
        self.setup, self.clients = setup, client_names(setup)
        self.width = setup.segments[0].width
        self.owners: list[str] = []
        self._small: list[bool] = []

        def count(owner: str, size: int, small: bool) -> Matrix:
            self.owners += [owner] * size
            self._small += [small] * size
            return np.zeros(size, np.int64)

        self.observed = play(setup, count)
        self._inputs = np.eye(sum(self._small), dtype=np.int64)
        if len(self.owners) > _MOST_VARIABLES:
            raise InputError(
                f"The smallest instance of these parameters has {len(self.owners)} variables, and "
                f"the audit takes {_MOST_VARIABLES}. Audit a lower E, J, A or N."
            )

    @classmethod
    def prepare(cls, parameters: Parameters) -> "Recording":
        """Choose the narrowest row that fills the same zones of Ω as a wide row does."""

        def zones(width: int) -> set[int]:
            code = Code(
                Field(MERSENNE_31), parameters.D, parameters.E, Fraction(parameters.delta), width
            )
            edge = code.D - code.E
            return {(a >= edge) + (b >= edge) for _, a, b in code.cells[:width]}

        width = next((w for w in range(2, _WIDEST) if zones(w) >= zones(240)), _WIDEST)
        # Seeds would hide by computation, which a rank cannot see.
        return cls(Setup("audit", replace(parameters, randomness="full"), (Segment(ROWS, width),)))

    def describe(self) -> str:
        p = self.setup.parameters
        return (
            f"N={p.N} D={p.D} E={p.E} J={p.J} A={p.A} delta={p.delta}, randomness=full, "
            f"{len(self.clients)} clients and {ROWS} rows of {self.width} symbols. {ROUNDS} rounds "
            "with drop-outs, late answers, a lost router and a repair, run for each of "
            f"{len(self.owners)} variables. At most {_MOST_COALITIONS} coalitions of each kind."
        )

    @cached_property
    def views(self) -> dict[str, Matrix]:
        """By party: a row for each symbol that it sees, and a column for each variable."""
        origin = self._words(self.observed)
        columns: dict[str, list[tuple[NDArray[np.intp], Matrix]]] = {party: [] for party in origin}
        for point in np.eye(len(self.owners), dtype=np.int64):
            for party, change in self._change(point, origin).items():
                columns[party].append((np.flatnonzero(change), change[change != 0]))

        rng = np.random.default_rng(0)
        point = rng.integers(0, np.where(self._small, 1000, MERSENNE_31))
        views, actual = {}, self._change(point, origin)
        for party, entries in columns.items():
            varying = np.unique(np.concatenate([places for places, _ in entries]))
            views[party] = np.zeros((len(varying), len(point)), np.int64)
            for column, (places, values) in enumerate(entries):
                views[party][np.searchsorted(varying, places), column] = values
            predicted = np.zeros_like(actual[party])
            predicted[varying] = (views[party] * point % MERSENNE_31).sum(axis=1) % MERSENNE_31
            if not np.array_equal(predicted, actual[party]):
                raise RunStoppedError(
                    f"What {party} sees is not linear, so the audit cannot judge it."
                )
        return views

    def known(self, coalition: Iterable[str]) -> Matrix:
        """The combinations of the inputs that these parties can compute together."""
        parties, inputs = {*coalition, PUBLIC}, len(self._inputs)
        own = np.eye(len(self.owners), dtype=np.int64)[[owner in parties for owner in self.owners]]
        view = np.concatenate([own, *(self.views[party] for party in parties & self.views.keys())])
        # With the randomness in the first columns, the last rows are free of it.
        reduced = _reduced(np.roll(view, -inputs, axis=1))
        return reduced[~reduced[:, :-inputs].any(axis=1), -inputs:]

    def increments(self, round: int, clients: Iterable[str]) -> Matrix:
        """The sum of these clients' increments, as `width` combinations of the inputs."""
        blocks = self._inputs[ROWS * self.width :].reshape(
            ROUNDS, len(self.clients), self.width, -1
        )
        total: Matrix = blocks[round - 1, [self.clients.index(client) for client in clients]].sum(
            axis=0
        )
        return total

    def model(self, round: int) -> Matrix:
        model = self._inputs[: ROWS * self.width].copy()
        for earlier in range(1, round + 1):
            model[: self.width] += self.increments(earlier, self.observed.sums[earlier - 1])
        return model

    def beyond(self, coalition: Sequence[str], rounds: int = ROUNDS) -> int:
        """What a coalition learns beyond its own increments and the model up to `rounds`."""
        own = [
            self.increments(round, [client])
            for round in range(1, ROUNDS + 1)
            for client in coalition
            if client in self.clients
        ]
        allowed = [*own, *(self.model(round) for round in range(rounds + 1))]
        return _rank(self.known(coalition), *allowed) - _rank(*allowed)

    def of_model(self, coalition: Sequence[str]) -> tuple[int, int]:
        """The most that a coalition learns of one version of the model, and all that it learns."""
        known, models = self.known(coalition), [self.model(round) for round in range(ROUNDS + 1)]
        return max(len(known) + len(model) - _rank(known, model) for model in models), len(known)

    def _change(self, point: Matrix, origin: dict[str, Matrix]) -> dict[str, Matrix]:
        values = iter(point)
        observed = play(self.setup, lambda _, size, small: np.fromiter(values, np.int64, size))
        return {
            party: (words - origin[party]) % MERSENNE_31
            for party, words in self._words(observed).items()
        }

    @staticmethod
    def _words(observed: Observed) -> dict[str, Matrix]:
        """Raw bodies as 32-bit words: whatever is not a symbol is the same in every run."""
        return {
            party: np.frombuffer(b"".join(bodies), "<u4").astype(np.int64)
            for party, bodies in observed.views.items()
        }


def _coalitions(databases: int, size: int) -> Iterator[list[str]]:
    chosen: Iterable[Sequence[int]] = itertools.combinations(range(databases), size)
    if math.comb(databases, size) > _MOST_COALITIONS:
        rng = random.Random(0)
        chosen = (rng.sample(range(databases), size) for _ in range(_MOST_COALITIONS))
    return ([database_address(database) for database in group] for group in chosen)


def findings(recording: Recording) -> list[Finding]:
    p, observed, (code,) = recording.setup.parameters, recording.observed, codes(recording.setup)
    routers, close = sorted(observed.routers), observed.last_close
    if close is None or not observed.repairs or len(set(observed.sums[-1]) - observed.routers) < 2:
        raise RunStoppedError("The audit's scenario did not happen as it should.")
    tapped = [recording.of_model(coalition) for coalition in _coalitions(p.N, p.E)]
    unmaskers = [database_address(team[0]) for team in (*close.plan.dealers, close.plan.holders[0])]
    others = "of the others' increments, beyond their sum"
    return [
        Finding.claim(
            f"any J={p.J} databases and all routers",
            others,
            max(recording.beyond([*coalition, *routers]) for coalition in _coalitions(p.N, p.J)),
        ),
        Finding.claim(
            f"any E={p.E} databases",
            f"of any one version of the model ({ROWS * code.width} symbols)",
            max(one for one, _ in tapped),
            ROWS * code.leak,
        ),
        Finding.claim(
            f"any E={p.E} databases",
            "of all versions and increments together",
            max(everything for _, everything in tapped),
            (ROWS + ROUNDS) * code.leak,
        ),
        Finding.claim(
            "any one client",
            "of the others' increments in the round",
            max(recording.beyond([client], ROUNDS - 1) for client in recording.clients),
        ),
        Finding.control(
            f"J+1={p.J + 1} dealers and a client's database", others, recording.beyond(unmaskers)
        ),
        Finding.control(
            f"D={p.D} databases",
            "of the model",
            min(
                recording.of_model(coalition)[0]
                for coalition in itertools.islice(_coalitions(p.N, p.D), 3)
            ),
            ROWS * code.width,
        ),
    ]
