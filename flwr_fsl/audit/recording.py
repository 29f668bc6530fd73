"""Leakage as a rank.

With the multipliers fixed, all that a party sees is linear in the inputs and the randomness. One
run for each basis vector gives that matrix, and one more run at a random point proves it right.
Eliminating the randomness leaves exactly the combinations of inputs that a coalition can compute.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import galois
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.histories import History
from flwr_fsl.audit.scenario import PUBLIC, ROWS, Holder, Observed, client_names, play
from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.errors import InputError, RunStoppedError
from flwr_fsl.protocol.messages import Setup

Matrix: TypeAlias = NDArray[np.int64]

_MOST_VARIABLES = 5000


def _reduced(matrix: Matrix) -> Matrix:
    """The non-zero rows of the reduced row echelon form."""
    matrix = np.unique(matrix[matrix.any(axis=1)], axis=0)
    if matrix.size:
        matrix = np.asarray(galois.GF(MERSENNE_31)(matrix).row_reduce(), np.int64)
    return matrix[matrix.any(axis=1)]


def _rank(*parts: Matrix) -> int:
    return len(_reduced(np.concatenate(parts)))


def _free_of(matrix: Matrix, columns: Any) -> Matrix:
    """A basis of the combinations of the rows that are zero in the columns marked true."""
    order = np.argsort(~columns, kind="stable")
    reduced = _reduced(matrix[:, order])[:, np.argsort(order)]
    return reduced[~reduced[:, columns].any(axis=1)]


class Recording:
    def __init__(self, setup: Setup, history: type[History]) -> None:
        self.setup, self.history, self.clients = setup, history, client_names(setup, history)
        self.width, self.rounds = setup.segments[0].width, history.rounds
        self.holders: list[Holder] = []
        self._small: list[bool] = []

        def count(holder: Holder, size: int, small: bool) -> Matrix:
            self.holders += [holder] * size
            self._small += [small] * size
            return np.zeros(size, np.int64)

        self.observed = play(setup, history, count)
        self._inputs = np.eye(sum(self._small), dtype=np.int64)
        # By round and client: the increments, and then the loss.
        self._own = self._inputs[ROWS * self.width :].reshape(
            self.rounds, len(self.clients), self.width + 1, -1
        )
        if len(self.holders) > _MOST_VARIABLES:
            raise InputError(
                f"The smallest instance of these parameters has {len(self.holders)} variables, and "
                f"the audit takes {_MOST_VARIABLES}. Audit a lower E, J, A, N or min_clients."
            )

    @cached_property
    def views(self) -> dict[str, Matrix]:
        """By party: a row for each symbol that it sees, and a column for each variable."""
        origin = _joined(self.observed)
        columns: dict[str, list[tuple[NDArray[np.intp], Matrix]]] = {party: [] for party in origin}
        for point in np.eye(len(self.holders), dtype=np.int64):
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
        """The combinations of the inputs that these parties and the coordinator can compute."""
        parties, inputs = {*coalition, PUBLIC}, len(self._inputs)
        bodies = (body for party in parties for body in self.observed.bodies[party])
        held = parties | self.observed.seeds.known(parties, bodies)
        own = np.eye(len(self.holders), dtype=np.int64)[[h in held for h in self.holders]]
        view = np.concatenate([own, *(self.views[party] for party in parties & self.views.keys())])
        return _free_of(view, ~np.array(self._small))[:, :inputs]

    def model(self, round: int) -> Matrix:
        model = self._inputs[: ROWS * self.width].copy()
        for earlier in range(1, round + 1):
            model[: self.width] += self._sum(earlier)[:-1]
        return model

    def beyond(self, coalition: Sequence[str], rounds: int | None = None) -> int:
        """What a coalition learns beyond its own inputs, the mean losses, and the model up to
        `rounds`."""
        own = self._own[:, [client in coalition for client in self.clients]]
        allowed = [
            own.reshape(-1, len(self._inputs)),
            *(self._sum(round)[-1:] for round in range(1, self.rounds + 1)),
            *(
                self.model(round)
                for round in range(1 + (self.rounds if rounds is None else rounds))
            ),
        ]
        return _rank(self.known(coalition), *allowed) - _rank(*allowed)

    def of_model(self, coalition: Sequence[str]) -> tuple[int, int]:
        """The most that a coalition learns of one version of the model, and all that it learns."""
        known = _free_of(self.known(coalition), self._own[:, :, -1].any(axis=(0, 1)))
        models = [self.model(round) for round in range(self.rounds + 1)]
        return max(len(known) + len(model) - _rank(known, model) for model in models), len(known)

    def of_few(self, coalition: Sequence[str], sets: Iterable[Sequence[int]]) -> int:
        """The most that a coalition learns of any of these sets of clients alone, if it is also
        given the initial model."""
        known = self.known(coalition)
        known[:, : ROWS * self.width] = 0
        others = (~self._own[:, list(some)].any(axis=(0, 1, 2)) for some in sets)
        return max(len(_free_of(known, columns)) for columns in others)

    def _sum(self, round: int) -> Matrix:
        members = [client in self.observed.sums[round - 1] for client in self.clients]
        total: Matrix = self._own[round - 1, members].sum(axis=0)
        return total

    def _change(self, point: Matrix, origin: dict[str, Matrix]) -> dict[str, Matrix]:
        values = iter(point)
        observed = play(
            self.setup, self.history, lambda _, size, small: np.fromiter(values, np.int64, size)
        )
        return {
            party: (words - origin[party]) % MERSENNE_31
            for party, words in _joined(observed).items()
        }


def _joined(observed: Observed) -> dict[str, Matrix]:
    return {party: np.concatenate(parts) for party, parts in observed.views.items()}
