"""The discrete Gaussian, drawn exactly and with integer arithmetic only.

All who draw from the same stream get the same values, on any machine. The samplers of libraries
cannot be given a stream, or go through floating point. This is Karney's method (2016), with the
trials of Canonne, Kamath and Steinke (2020) for chances of the form exp(−γ).
"""

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.randomness import Source

# Up to this scale, every product stays within 64 bits.
MAX_SIGMA = 2**26

# These three decide how the stream is used, so changing one changes the values drawn.
_MOST_TRIES_AT_ONCE = 2**16
_TRIES_PER_VALUE = 4
_SPARE_TRIES = 16

Integers = NDArray[np.int64]


def discrete_gaussian(source: Source, sigma: int, count: int) -> Integers:
    """`count` whole numbers x, each with a chance in proportion to exp(−x² / 2σ²)."""
    if not 1 <= sigma <= MAX_SIGMA:
        raise ValueError(f"the noise's scale must be from 1 to {MAX_SIGMA} units")
    values = np.empty(count, np.int64)
    done = 0
    while done < count:
        missing = count - done
        tries = min(_MOST_TRIES_AT_ONCE, _TRIES_PER_VALUE * missing + _SPARE_TRIES)
        drawn = _accepted(source, sigma, tries)[:missing]
        values[done : done + len(drawn)] = drawn
        done += len(drawn)
    return values


def _accepted(source: Source, sigma: int, tries: int) -> Integers:
    """Make so many tries at a value, and return the values of those that succeed.

    Write |x| = kσ + u, with 0 ≤ u < σ. Then x²/2σ² = k/2 + k(k − 1)/2 + u(2kσ + u)/2σ². The first
    term is met by how k is drawn, and each of the other two by a trial that may reject the try.
    """
    k = _geometric(source, tries)
    k = k[_exp_trials(source, numerators=k * (k - 1), denominator=2)]

    u = _uniform(source, limit=sigma, count=len(k))
    is_negative = _uniform(source, limit=2, count=len(k)) == 1
    passed = _exp_trials(source, numerators=u * (2 * k * sigma + u), denominator=2 * sigma**2)

    size = k * sigma + u
    # Zero would be twice as likely as it should be if both +0 and −0 counted.
    is_minus_zero = is_negative & (size == 0)
    values = np.where(is_negative, -size, size)
    return np.asarray(values[passed & ~is_minus_zero])


def _geometric(source: Source, count: int) -> Integers:
    """`count` numbers k ≥ 0, each with a chance in proportion to exp(−k/2)."""
    k = np.zeros(count, np.int64)
    growing = np.arange(count)
    while growing.size:
        ones = np.ones(growing.size, np.int64)
        growing = growing[_small_exp_trials(source, numerators=ones, denominator=2)]
        k[growing] += 1
    return k


def _exp_trials(source: Source, numerators: Integers, denominator: int) -> NDArray[np.bool_]:
    """For each γ = numerator / denominator, True with the chance exp(−γ).

    It takes one trial for the fraction of γ, and one of the chance exp(−1) for each whole unit.
    """
    units, remainders = np.divmod(numerators, denominator)
    passed = _small_exp_trials(source, remainders, denominator)
    while True:
        undecided = np.flatnonzero(passed & (units > 0))
        if not undecided.size:
            return passed
        ones = np.ones(undecided.size, np.int64)
        passed[undecided] = _small_exp_trials(source, numerators=ones, denominator=1)
        units[undecided] -= 1


def _small_exp_trials(source: Source, numerators: Integers, denominator: int) -> NDArray[np.bool_]:
    """For each γ = numerator / denominator of at most 1, True with the chance exp(−γ).

    Coin n succeeds with the chance γ/n, and coins are tossed until one fails. The number of that
    coin is odd with the chance 1 − γ + γ²/2! − ..., which is exp(−γ).
    """
    fails_at_odd_coin = np.ones(len(numerators), bool)
    tossing = np.flatnonzero(numerators)
    coin = 1
    while tossing.size:
        draws = _uniform(source, limit=denominator * coin, count=tossing.size)
        tossing = tossing[draws < numerators[tossing]]
        coin += 1
        fails_at_odd_coin[tossing] = coin % 2 == 1
    return fails_at_odd_coin


def _uniform(source: Source, limit: int, count: int) -> Integers:
    """`count` numbers, exactly uniform from 0 to `limit` − 1."""
    word_type = "<u2" if limit <= 2**8 else "<u8"
    words = np.empty(count, word_type)
    source.fill(words.view(np.uint8).data)
    values = (words % limit).astype(np.int64)

    # The words above the last whole multiple of `limit` would favour small values.
    possible_words = 256**words.itemsize
    largest_fair_word = possible_words - possible_words % limit - 1
    unfair = np.flatnonzero(words > largest_fair_word)
    if unfair.size:
        values[unfair] = _uniform(source, limit, unfair.size)
    return values
