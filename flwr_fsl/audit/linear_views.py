"""Finds the matrices of what the parties see, by running a scenario at chosen points.

A run in which one variable is 1 and all others are 0 shows that variable's coefficients. Where all
coefficients are small, one run can show those of several variables: set them to 1, B, B², … and
each word that a party sees has their coefficients as its digits in base B.

However the matrices were found, they stand only if they predict one more run, at a random point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.spans import Matrix
from flwr_fsl.audit.variables import Values
from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.errors import RunStoppedError

# Given a value for each variable, this returns how each party's view differs from that at zero.
Run: TypeAlias = Callable[[Values], dict[str, Values]]

# Inputs stay below this, so that nothing is clipped or clamped, which would not be linear.
_INPUT_LIMIT = 1000


class _Column(NamedTuple):
    """The words of a party's view that depend on one variable, and their coefficients."""

    places: NDArray[np.intp]
    coefficients: Values


def find_views(run: Run, variables: int, inputs: int, likely_bound: int) -> dict[str, Matrix]:
    """By party, a row for each varying word that it sees, and a column for each variable.

    The first `inputs` variables must stay small. `likely_bound` is a guess at the largest
    coefficient's size. A wrong guess costs time, and does not change the result.
    """
    limits = np.full(variables, MERSENNE_31)
    limits[:inputs] = _INPUT_LIMIT
    random_point = np.random.default_rng(seed=0).integers(limits)
    actual = run(random_point)

    # Only the lowest digit is small enough for an input, so each input needs a run of its own.
    base = 2 * likely_bound + 1
    fewest_runs = max(inputs, math.ceil(variables / _digits_in_a_symbol(base)))
    if fewest_runs < variables:
        columns = _columns(run, variables, fewest_runs, base)
        if _first_misfit(columns, random_point, actual) is None:
            return _matrices(columns)

    columns = _columns(run, variables, runs=variables, base=MERSENNE_31)
    misfit = _first_misfit(columns, random_point, actual)
    if misfit is not None:
        raise RunStoppedError(f"What {misfit} sees is not linear, so the audit cannot judge it.")
    return _matrices(columns)


def _digits_in_a_symbol(base: int) -> int:
    digits = 1
    while base ** (digits + 1) <= MERSENNE_31:
        digits += 1
    return digits


def _columns(run: Run, variables: int, runs: int, base: int) -> dict[str, dict[int, _Column]]:
    """By party and variable, the coefficients. They are right if all are below half of `base`."""
    columns: dict[str, dict[int, _Column]] = {}
    for first in range(runs):
        together = range(first, variables, runs)
        point = np.zeros(variables, np.int64)
        point[together] = base ** np.arange(len(together))
        for party, change in run(point).items():
            places = np.flatnonzero(change)
            remaining = _centred(change[places], MERSENNE_31)
            for variable in together:
                digits = _centred(remaining, base)
                remaining = (remaining - digits) // base
                column = _Column(places[digits != 0], digits[digits != 0] % MERSENNE_31)
                columns.setdefault(party, {})[variable] = column
    return columns


def _centred(values: Values, modulus: int) -> Values:
    """The remainders nearest to zero, for an odd modulus."""
    half = modulus // 2
    return (values + half) % modulus - half


def _first_misfit(
    columns: dict[str, dict[int, _Column]], point: Values, actual: dict[str, Values]
) -> str | None:
    """A party whose view at this point is not what its columns predict, if there is one."""
    for party, own_columns in columns.items():
        predicted = np.zeros_like(actual[party])
        for variable, column in own_columns.items():
            predicted[column.places] += column.coefficients * point[variable] % MERSENNE_31
        if not np.array_equal(predicted % MERSENNE_31, actual[party]):
            return party
    return None


def _matrices(columns: dict[str, dict[int, _Column]]) -> dict[str, Matrix]:
    """By party, its columns side by side, without the rows that are zero in all of them."""
    matrices = {}
    for party, own_columns in columns.items():
        varying = np.unique(np.concatenate([column.places for column in own_columns.values()]))
        matrix = np.zeros((len(varying), len(own_columns)), np.int64)
        for variable, column in own_columns.items():
            matrix[np.searchsorted(varying, column.places), variable] = column.coefficients
        matrices[party] = matrix
    return matrices
