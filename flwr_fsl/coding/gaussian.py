"""The discrete Gaussian, drawn exactly and with integer arithmetic only.

All who draw from the same stream get the same values, on any machine. The samplers of libraries
cannot be given a stream, or go through floating point. This is Karney's method (2016), with the
trials of Canonne, Kamath and Steinke (2020) for chances of the form exp(−γ).
"""

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.randomness import Source

MAX_SIGMA = 2**26  # keeps every product within 64 bits
_TILE = 2**16

Integers = NDArray[np.int64]


def discrete_gaussian(source: Source, sigma: int, count: int) -> Integers:
    """Whole numbers x, each with a chance in proportion to exp(−x² / 2σ²)."""
    if not 1 <= sigma <= MAX_SIGMA:
        raise ValueError(f"the noise's scale must be from 1 to {MAX_SIGMA} units")
    values, done = np.empty(count, np.int64), 0
    while done < count:
        drawn = _accepted(source, sigma, min(_TILE, 4 * (count - done) + 16))[: count - done]
        values[done : done + len(drawn)] = drawn
        done += len(drawn)
    return values


def _accepted(source: Source, sigma: int, tries: int) -> Integers:
    """With |x| = kσ + u, the exponent is k/2 + k(k − 1)/2 + u(2kσ + u)/2σ²: one trial for each."""
    k, going = np.zeros(tries, np.int64), np.arange(tries)
    while going.size:
        going = going[_exp_fraction(source, np.ones(going.size, np.int64), 2)]
        k[going] += 1
    k = k[_exp(source, k * (k - 1), 2)]
    u, negative = _below(source, sigma, len(k)), _below(source, 2, len(k))
    size = k * sigma + u
    # Zero has one sign.
    kept = _exp(source, u * (2 * k * sigma + u), 2 * sigma**2) & (size >= negative)
    return np.asarray((size * (1 - 2 * negative))[kept])


def _exp(source: Source, numerators: Integers, denominator: int) -> NDArray[np.bool_]:
    """True with the chance exp(−numerator / denominator)."""
    whole, rest = np.divmod(numerators, denominator)
    passed = _exp_fraction(source, rest, denominator)
    while (going := np.flatnonzero(passed & (whole > 0))).size:
        passed[going] = _exp_fraction(source, np.ones(going.size, np.int64), 1)
        whole[going] -= 1
    return passed


def _exp_fraction(source: Source, numerators: Integers, denominator: int) -> NDArray[np.bool_]:
    """The same for γ ≤ 1. Trial n succeeds with the chance γ/n, and the first failure is odd."""
    odd, going, trial = np.ones(len(numerators), bool), np.flatnonzero(numerators), 1
    while going.size:
        going = going[_below(source, denominator * trial, going.size) < numerators[going]]
        odd[going] = trial % 2 == 0
        trial += 1
    return odd


def _below(source: Source, limit: int, count: int) -> Integers:
    """Exactly uniform from 0 to `limit` − 1."""
    words = np.empty(count, "<u2" if limit <= 2**8 else "<u8")
    source.fill(words.view(np.uint8).data)
    top = 256**words.itemsize
    values = (words % limit).astype(np.int64)
    if (uneven := np.flatnonzero(words > top - top % limit - 1)).size:
        values[uneven] = _below(source, limit, uneven.size)
    return values
