"""The triangular solve that reads and repairs blocks, with Reed–Solomon error correction.

A block is a symmetric D×D matrix Ω. For column d, the database at the point x answers with
Σₐ xᵃ Ω[a, d], which is the value at x of a polynomial. Column 0 has D unknown cells. Since
Ω[a, d] = Ω[d, a], the first d cells of column d are known from the earlier columns, so each column
needs one answer fewer than the last. With 2A answers to spare, A wrong ones can be corrected.

All this is linear, so it is worked out once, on *forms*. A form is a vector of coefficients over
one block's answers, with that of (position, column) at the index position × D + column. The forms
are then applied to all rows at once, as a `LinearMap`.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.linear import LinearMap

# The cell (block, a, b) is Ω[a, b] of that block, with a ≤ b.
Cell = tuple[int, int, int]


class UndecodableError(Exception):
    """More answers are missing or wrong than the redundancy can make up for."""


def served(depths: Sequence[int], needed: int, position: int) -> list[tuple[int, int]]:
    """The (column, block) of each plane in the answer at `position`, of `needed` answers.

    Block b is read down to column depths[b] − 1, and each column needs one answer fewer.
    """
    columns = min(max(depths), needed - position)
    planes = []
    for column in range(columns):
        for block, depth in enumerate(depths):
            if column < depth:
                planes.append((column, block))
    return planes


class _Column(NamedTuple):
    """Column d of a block, solved. Each row of its arrays is a form."""

    positions: list[int]  # of the trusted answers that have this column
    values: NDArray[Any]  # for each position, the value of the unknown cells' polynomial
    cells: NDArray[Any]  # the unknown cells, Ω[d, d] to Ω[D − 1, d]
    checks: NDArray[Any]  # one for each answer to spare. All are zero when the answers agree


class _Solution(NamedTuple):
    """How to decode from one set of trusted answers. The maps take those answers' planes."""

    columns: list[_Column]
    wanted: LinearMap
    checks: LinearMap
    checked: list[tuple[int, int]]  # the (column, block) of each check


class Decoder:
    """Recovers the `wanted` cells from D + 2A answers, one for each of `points`.

    `size` is D, and `depths` says how many columns of each block are read. An answer's *position*
    is its index in `points`.
    """

    def __init__(
        self,
        field: Field,
        size: int,
        points: Sequence[int],
        depths: Sequence[int],
        wanted: Sequence[Cell],
    ) -> None:
        self._field = field
        self._size = size
        self._points = points
        self._depths = depths
        self._wanted = wanted
        self._tolerated = (len(points) - size) // 2  # A

        # For each position, this says which plane of its answer holds a (column, block).
        self._planes: list[dict[tuple[int, int], int]] = []
        for position in range(len(points)):
            planes = served(depths, len(points), position)
            self._planes.append({plane: index for index, plane in enumerate(planes)})
        self._solutions: dict[tuple[int, ...], _Solution] = {}  # by the trusted positions

    def decode(self, answers: Sequence[Symbols | None]) -> tuple[Symbols, set[int]]:
        """Turn answers (planes, rows), None where missing, into (wanted, rows) and the liars.

        At most A answers are set aside and all others must agree on every symbol, so enough
        honest ones back the result. Liars are located at one bad symbol and then set aside for
        the whole batch. They are given by their positions.
        """
        trusted = {i: answer for i, answer in enumerate(answers) if answer is not None}
        liars: set[int] = set()
        while True:
            set_aside = len(answers) - len(trusted)
            spare = self._tolerated - set_aside
            if spare < 0:
                raise UndecodableError

            solution = self._solution(tuple(trusted))
            sources = list(trusted.values())
            failure = _first_failure(solution, sources)
            if failure is None:
                return solution.wanted.apply(sources), liars

            check, row = failure
            column, block = solution.checked[check]
            found = self._locate(solution.columns[column], trusted, block, row, errors=spare)
            if not found:
                raise UndecodableError
            liars |= found
            for position in found:
                del trusted[position]

    def _solution(self, trusted: tuple[int, ...]) -> _Solution:
        if trusted not in self._solutions:
            self._solutions[trusted] = self._solve(trusted)
        return self._solutions[trusted]

    def _solve(self, trusted: tuple[int, ...]) -> _Solution:
        """Solve one block, and lay its forms over the planes of every block."""
        columns = self._eliminate(trusted)

        # The maps take the trusted answers' planes stacked, one answer after another.
        first_plane = {}
        stacked = 0
        for position in trusted:
            first_plane[position] = stacked
            stacked += len(self._planes[position])

        def terms(form: NDArray[Any], block: int) -> dict[int, int]:
            coefficients = {}
            for index in np.flatnonzero(form).tolist():
                position, column = divmod(index, self._size)
                plane = first_plane[position] + self._planes[position][column, block]
                coefficients[plane] = form[index]
            return coefficients

        # By symmetry, Ω[a, b] is among the unknown cells of column a.
        wanted = [terms(columns[a].cells[b - a], block) for block, a, b in self._wanted]

        checks = []
        checked = []
        # The first answer has every column that is read.
        for column, block in served(self._depths, len(self._points), position=0):
            for form in columns[column].checks:
                checks.append(terms(form, block))
                checked.append((column, block))

        return _Solution(
            columns=columns,
            wanted=LinearMap(self._field, wanted),
            checks=LinearMap(self._field, checks),
            checked=checked,
        )

    def _eliminate(self, trusted: tuple[int, ...]) -> list[_Column]:
        """Solve one block in forms, column after column."""
        prime = self._field.prime
        columns: list[_Column] = []
        for d in range(max(self._depths)):
            positions = [position for position in trusted if position < len(self._points) - d]
            points = [self._points[position] for position in positions]
            values = self._without_known_cells(positions, columns)

            # The first answers determine the cells, and each further one must agree with those.
            unknown = self._size - d
            cells = self._field.interpolation(points[:unknown]) @ values[:unknown] % prime
            spare_rows = [self._field.powers(point, unknown) for point in points[unknown:]]
            vandermonde = np.array(spare_rows, object).reshape(-1, unknown)
            checks = (vandermonde @ cells - values[unknown:]) % prime
            columns.append(_Column(positions, values, cells, checks))
        return columns

    def _without_known_cells(self, positions: list[int], solved: list[_Column]) -> NDArray[Any]:
        """The next column's answers, as forms from which the cells known so far are taken out.

        For column d and the point x, that is (answer − Σ xᵃ Ω[a, d]) / xᵈ, with the sum over a < d.
        """
        prime = self._field.prime
        d = len(solved)
        values = np.zeros((len(positions), len(self._points) * self._size), object)
        for value, position in zip(values, positions, strict=True):
            point = self._points[position]
            value[position * self._size + d] = 1
            for a, earlier in enumerate(solved):
                value -= pow(point, a, prime) * earlier.cells[d - a]
            value[:] = value * pow(point, -d, prime) % prime
        return values

    def _locate(
        self, column: _Column, answers: dict[int, Symbols], block: int, row: int, errors: int
    ) -> set[int]:
        """The positions, at most `errors`, that are wrong in this column of one row's block."""
        received = np.zeros((len(self._points), self._size), object)  # (position, column)
        for position, answer in answers.items():
            for d in range(self._size):
                plane = self._planes[position].get((d, block))
                if plane is not None:
                    received[position, d] = int(answer[plane, row])

        word = (column.values @ received.ravel() % self._field.prime).tolist()
        points = [self._points[position] for position in column.positions]
        wrong = locate_errors(self._field, points, word, len(column.cells), errors)
        return {column.positions[index] for index in wrong}


def _first_failure(solution: _Solution, sources: list[Symbols]) -> tuple[int, int] | None:
    """The first (check, row) at which the answers disagree, or None if they agree everywhere."""
    if not solution.checked:
        return None
    failed = solution.checks.apply(sources)  # (checks, rows)
    if not failed.any():
        return None
    check, row = np.unravel_index(np.argmax(failed != 0), failed.shape)
    return int(check), int(row)


def locate_errors(
    field: Field, points: Sequence[int], word: Sequence[int], unknown: int, errors: int
) -> list[int]:
    """Where `word` leaves the nearest polynomial with `unknown` coefficients (Berlekamp–Welch).

    For `count` errors, it solves Q(x) = y·L(x) at every point x with its value y. The *locator* L
    has the degree `count`, and Q has `unknown + count` coefficients. It tries the smallest count
    first: the locator is then unique, and its roots are exactly the wrong points. The result is
    empty if more than `errors` are wrong.
    """
    scalars = _scalars(field.prime)
    for count in range(1, errors + 1):
        q_length = unknown + count
        locator_length = count + 1
        locator_powers = [field.powers(x, locator_length) for x in points]

        equations = []
        for x, y, powers in zip(points, word, locator_powers, strict=True):
            locator_terms = [-y * power % field.prime for power in powers]
            equations.append(field.powers(x, q_length) + locator_terms)

        solutions = scalars(equations).null_space()
        if len(solutions):
            locator = np.array(solutions[0, q_length:].tolist(), object)
            at_points = np.array(locator_powers, object) @ locator % field.prime
            return np.flatnonzero(at_points == 0).tolist()
    return []


@cache
def _scalars(prime: int) -> Any:
    """The field's class in galois. That is slow to import, so only a wrong answer loads it."""
    import galois

    return galois.GF(prime, compile="python-calculate")
