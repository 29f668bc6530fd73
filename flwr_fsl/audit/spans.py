"""Linear algebra over GF(2³¹ − 1), on the spaces that the rows of a matrix span."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import MERSENNE_31

Matrix: TypeAlias = NDArray[np.int64]


def rank(*parts: Matrix) -> int:
    """The dimension of the space that the rows of all these matrices span."""
    return len(_basis(np.concatenate(parts)))


def eliminate(matrix: Matrix, columns: NDArray[np.bool_]) -> Matrix:
    """A basis of the combinations of the rows that are zero in all columns marked true."""
    # With the marked columns first, the echelon form's last rows are those that lack them.
    marked_first = np.argsort(~columns, kind="stable")
    original_order = np.argsort(marked_first)
    basis = _basis(matrix[:, marked_first])[:, original_order]
    has_marked_column = basis[:, columns].any(axis=1)
    return basis[~has_marked_column]


def _basis(matrix: Matrix) -> Matrix:
    """The non-zero rows of a row echelon form.

    A view is mostly zeros, so only the rows that have a pivot's column are touched. The tests
    compare the results with those of the galois library.
    """
    rows = matrix.copy()
    is_pivot = np.zeros(len(rows), np.bool_)
    pivots = []
    for column in np.flatnonzero(rows.any(axis=0)):
        candidates = np.flatnonzero((rows[:, column] != 0) & ~is_pivot)
        if candidates.size == 0:
            continue
        pivot = candidates[0]
        others = candidates[1:]
        # Both factors of each product are below 2³¹, so it fits in 64 bits.
        inverse = pow(int(rows[pivot, column]), -1, MERSENNE_31)
        rows[pivot] = rows[pivot] * inverse % MERSENNE_31
        rows[others] = (rows[others] - np.outer(rows[others, column], rows[pivot])) % MERSENNE_31
        is_pivot[pivot] = True
        pivots.append(pivot)
    return rows[pivots]
