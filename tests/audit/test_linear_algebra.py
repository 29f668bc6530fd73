"""The audit's own tools: finding a matrix from few runs, and ranks."""

import galois
import numpy as np
import pytest

from flwr_fsl import RunStoppedError
from flwr_fsl.audit import histories, leakage, recording, spans
from flwr_fsl.audit.linear_views import find_views
from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.protocol.parameters import Parameters

VARIABLES = 30
INPUTS = 4
BOUND = 512  # Three coefficients of this size fit into one symbol.


def small_matrix():
    matrix = np.random.default_rng(0).integers(-BOUND, BOUND + 1, (20, VARIABLES))
    matrix[0] = BOUND
    matrix[1] = -BOUND
    return matrix


def find(matrix, distort=lambda point: point):
    """The matrix as it is found, and the points at which it was tried."""
    points = []

    def run(point):
        points.append(point)
        return {"party": (matrix * distort(point) % MERSENNE_31).sum(axis=1) % MERSENNE_31}

    return find_views(run, VARIABLES, INPUTS, likely_bound=BOUND)["party"], np.array(points)


def test_small_coefficients_are_found_three_at_a_time_and_inputs_stay_small():
    matrix = small_matrix()
    found, points = find(matrix)
    assert np.array_equal(found, matrix % MERSENNE_31)
    assert len(points) == VARIABLES // 3 + 1
    assert points[:, :INPUTS].max() < 1000


@pytest.mark.parametrize("variable", [0, INPUTS, 15, VARIABLES - 1])
@pytest.mark.parametrize("coefficient", [BOUND + 1, -BOUND - 1, 2 * BOUND + 1, MERSENNE_31 // 2])
def test_one_coefficient_beyond_the_guess_changes_nothing(variable, coefficient):
    matrix = small_matrix()
    matrix[7, variable] = coefficient
    found, _ = find(matrix)
    assert np.array_equal(found, matrix % MERSENNE_31)


def test_what_is_not_linear_is_refused():
    with pytest.raises(RunStoppedError, match="What party sees is not linear"):
        find(small_matrix(), distort=lambda point: point * point % MERSENNE_31)


def test_the_real_views_are_those_that_one_run_for_each_variable_finds(monkeypatch):
    setup = leakage.instance(Parameters.resolve(N=3, D=2))
    quick = recording.Recording(setup, histories.OneGroup).views

    def one_at_a_time(run, variables, inputs, likely_bound):
        return find_views(run, variables, inputs, likely_bound=MERSENNE_31)

    monkeypatch.setattr(recording, "find_views", one_at_a_time)
    np.testing.assert_equal(quick, recording.Recording(setup, histories.OneGroup).views)


@pytest.mark.parametrize("seed", range(10))
def test_ranks_and_eliminations_agree_with_galois(seed):
    field = galois.GF(MERSENNE_31, compile="python-calculate")
    rng = np.random.default_rng(seed)

    def sparse(*shape):
        return field(np.where(rng.random(shape) < 0.4, rng.integers(MERSENNE_31, size=shape), 0))

    def rank(*parts):
        return np.linalg.matrix_rank(field(np.concatenate(parts)))

    matrix = np.asarray(sparse(12, seed + 1) @ sparse(seed + 1, 9), np.int64)
    marked = np.isin(np.arange(9), rng.choice(9, size=3, replace=False))
    assert spans.rank(matrix) == rank(matrix)
    free = spans.eliminate(matrix, marked)
    assert not free[:, marked].any()
    assert len(free) == spans.rank(free) == rank(matrix) - rank(matrix[:, marked])
    assert rank(matrix, free) == rank(matrix)
