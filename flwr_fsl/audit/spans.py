"""Linear algebra over GF(2³¹ − 1), on the spaces that the rows of a matrix span."""

from typing import TypeAlias

import galois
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
    """The non-zero rows of the reduced row echelon form."""
    distinct_rows = np.unique(_nonzero_rows(matrix), axis=0)
    if distinct_rows.size == 0:
        return distinct_rows
    reduced = galois.GF(MERSENNE_31)(distinct_rows).row_reduce()
    return _nonzero_rows(np.asarray(reduced, np.int64))


def _nonzero_rows(matrix: Matrix) -> Matrix:
    return matrix[matrix.any(axis=1)]
