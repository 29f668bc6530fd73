import hashlib

import numpy as np
import pytest
from scipy import stats

from flwr_fsl.coding.gaussian import MAX_SIGMA, discrete_gaussian
from flwr_fsl.coding.randomness import Keystream


def fit(values, sigma):
    """The p-value of a χ² test against the exact chances, with the tails in one cell each."""
    support, edge = np.arange(-20 * sigma, 20 * sigma + 1), 4 * sigma
    exact = np.bincount(support.clip(-edge, edge) + edge, np.exp(-(support**2) / (2 * sigma**2)))
    counts = np.bincount(values.clip(-edge, edge) + edge, minlength=len(exact))
    return stats.chisquare(counts, exact * len(values) / exact.sum()).pvalue


@pytest.mark.parametrize("sigma", [1, 2, 7, 40])
def test_the_sampler_has_the_exact_distribution(sigma):
    assert fit(discrete_gaussian(Keystream(bytes([sigma] * 32)), sigma, 400_000), sigma) > 0.01


def test_the_test_tells_it_from_a_rounded_gaussian():
    assert fit(np.rint(np.random.default_rng(0).normal(0, 1, 400_000)).astype(int), 1) < 1e-9


@pytest.mark.parametrize("sigma", [12_345, MAX_SIGMA])
def test_large_scales_are_gaussian_down_to_the_last_bit(sigma):
    values = discrete_gaussian(Keystream(bytes(32)), sigma, 200_000)
    assert stats.kstest(values / sigma, "norm").pvalue > 0.01
    assert stats.chisquare(np.bincount(values % 16)).pvalue > 0.01


def test_a_stream_gives_the_same_values_on_every_machine():
    values = discrete_gaussian(Keystream(bytes(32)), 1000, 5000)
    assert hashlib.sha256(values.astype("<i8").tobytes()).hexdigest()[:16] == "87449ea306f88354"


@pytest.mark.parametrize("sigma", [0, MAX_SIGMA + 1])
def test_a_scale_beyond_the_integers_is_refused(sigma):
    with pytest.raises(ValueError, match="scale"):
        discrete_gaussian(Keystream(bytes(32)), sigma, 1)
