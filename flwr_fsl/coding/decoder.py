"""The triangular solve that reads and repairs blocks, with Reed–Solomon error correction."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.linear import LinearMap

# (block, a, b) with a ≤ b.
Cell = tuple[int, int, int]


class UndecodableError(Exception):
    """More answers are missing or wrong than the redundancy can make up for."""


def served(depths: Sequence[int], needed: int, position: int) -> list[tuple[int, int]]:
    """The (column, block) planes that one of `needed` answers holds.

    Block b is read down to column depths[b] − 1, and each column needs one answer fewer.
    """
    return [
        (column, block)
        for column in range(min(max(depths), needed - position))
        for block, depth in enumerate(depths)
        if column < depth
    ]


class _Column(NamedTuple):
    """One column of a block, as linear forms over its (position, column) answers."""

    positions: list[int]
    values: NDArray[Any]  # a codeword of the column's unknown cells, one form per position
    cells: NDArray[Any]
    checks: NDArray[Any]  # all zero when the answers agree


class _Solution(NamedTuple):
    columns: list[_Column]
    wanted: LinearMap
    checks: LinearMap
    checked: list[tuple[int, int]]  # (column, block) of each check


class Decoder:
    """Recovers `wanted` cells from D + 2A answers, one for each of `points`."""

    def __init__(
        self,
        field: Field,
        size: int,
        points: Sequence[int],
        depths: Sequence[int],
        wanted: Sequence[Cell],
    ) -> None:
        self._field, self._size, self._points = field, size, points
        self._depths, self._wanted = depths, wanted
        self._tolerated = (len(points) - size) // 2
        self._planes = [
            {plane: index for index, plane in enumerate(served(depths, len(points), position))}
            for position in range(len(points))
        ]
        self._solutions: dict[tuple[int, ...], _Solution] = {}

    def decode(self, answers: Sequence[Symbols | None]) -> tuple[Symbols, set[int]]:
        """Turn answers (planes, rows), None where missing, into (wanted, rows) and the liars.

        At most A answers are set aside and all others must agree on every symbol, so enough
        honest ones back the result. Liars are located at one bad symbol and then set aside for
        the whole batch.
        """
        present = {i: answer for i, answer in enumerate(answers) if answer is not None}
        liars: set[int] = set()
        while (spare := self._tolerated - (len(answers) - len(present))) >= 0:
            solution = self._solve(tuple(present))
            sources = list(present.values())
            failed = solution.checks.apply(sources) if solution.checked else np.zeros(0)
            if not failed.any():
                return solution.wanted.apply(sources), liars
            check, row = np.unravel_index(np.argmax(failed != 0), failed.shape)
            column, block = solution.checked[check]
            found = self._locate(solution.columns[column], present, block, int(row), spare)
            if not found:
                break
            liars |= found
            present = {i: answer for i, answer in present.items() if i not in found}
        raise UndecodableError

    def _solve(self, trusted: tuple[int, ...]) -> _Solution:
        if trusted not in self._solutions:
            columns = self._eliminate(trusted)
            sizes = [len(self._planes[position]) for position in trusted]
            starts = dict(zip(trusted, np.cumsum([0, *sizes]).tolist(), strict=False))

            def terms(form: NDArray[Any], block: int) -> dict[int, int]:
                return {
                    starts[position] + self._planes[position][column, block]: form[index]
                    for index in np.flatnonzero(form).tolist()
                    for position, column in [divmod(index, self._size)]
                }

            wanted = [terms(columns[a].cells[b - a], block) for block, a, b in self._wanted]
            checks = [
                ((column, block), terms(form, block))
                for column, block in served(self._depths, len(self._points), 0)
                for form in columns[column].checks
            ]
            self._solutions[trusted] = _Solution(
                columns,
                LinearMap(self._field, wanted),
                LinearMap(self._field, [check for _, check in checks]),
                [label for label, _ in checks],
            )
        return self._solutions[trusted]

    def _eliminate(self, trusted: tuple[int, ...]) -> list[_Column]:
        """Solve one block symbolically. By symmetry, column d's first d cells are known."""
        prime, count = self._field.prime, len(self._points)
        columns: list[_Column] = []
        for d in range(max(self._depths)):
            positions = [position for position in trusted if position < count - d]
            points = [self._points[position] for position in positions]
            values = np.zeros((len(positions), count * self._size), object)
            for value, position, point in zip(values, positions, points, strict=True):
                value[position * self._size + d] = 1
                for a, earlier in enumerate(columns):
                    value -= pow(point, a, prime) * earlier.cells[d - a]
                value[:] = value * pow(point, -d, prime) % prime
            unknown = self._size - d
            cells = self._field.interpolation(points[:unknown]) @ values[:unknown] % prime
            others = np.array([self._field.powers(x, unknown) for x in points[unknown:]], object)
            checks = (others.reshape(-1, unknown) @ cells - values[unknown:]) % prime
            columns.append(_Column(positions, values, cells, checks))
        return columns

    def _locate(
        self, column: _Column, answers: dict[int, Symbols], block: int, row: int, errors: int
    ) -> set[int]:
        received = np.zeros((len(self._points), self._size), object)
        for position, answer in answers.items():
            for d in range(self._size):
                if (plane := self._planes[position].get((d, block))) is not None:
                    received[position, d] = int(answer[plane, row])
        word = (column.values @ received.ravel() % self._field.prime).tolist()
        points = [self._points[position] for position in column.positions]
        wrong = locate_errors(self._field, points, word, len(column.cells), errors)
        return {column.positions[index] for index in wrong}


def locate_errors(
    field: Field, points: Sequence[int], word: Sequence[int], unknown: int, errors: int
) -> list[int]:
    """Where `word` leaves the nearest polynomial with `unknown` coefficients (Berlekamp–Welch).

    Tries the smallest number of errors first: the locator is then unique, and its roots are
    exactly the wrong positions. Returns nothing if more than `errors` are wrong.
    """
    scalars = _scalars(field.prime)
    for count in range(1, errors + 1):
        equations = [
            field.powers(x, unknown + count)
            + [-y * power % field.prime for power in field.powers(x, count + 1)]
            for x, y in zip(points, word, strict=True)
        ]
        solutions = scalars(equations).null_space()
        if len(solutions):
            locator = np.array(solutions[0, unknown + count :].tolist(), object)
            at_points = np.array([field.powers(x, count + 1) for x in points], object) @ locator
            return np.flatnonzero(at_points % field.prime == 0).tolist()
    return []


@cache
def _scalars(prime: int) -> Any:
    import galois

    return galois.GF(prime, compile="python-calculate")
