"""Public hashes of row numbers, which spread rows evenly. They hide nothing."""

import hashlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

HASHES = 3

# These are the constants of SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_SHIFTS_AND_FACTORS = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)
_LAST_SHIFT = np.uint64(31)

_HALF_WORD = np.uint64(32)


def mix(rows: NDArray[np.integer], salt: str) -> NDArray[np.uint64]:
    """A 64-bit hash of each row: (rows,). It is SplitMix64, from a start that the salt sets."""
    return _split_mix(rows, _start_of(salt))


def three_places(rows: NDArray[np.integer], salt: str, places: int) -> NDArray[np.intp]:
    """For each row, one place in each third of `places`: (3, rows)."""
    third = places // HASHES
    hashes = _split_mix(rows, _three_starts(salt)) >> _HALF_WORD
    # For a 32-bit hash h, ⌊h × third / 2³²⌋ is a place within a third, and needs no division.
    within_third = ((hashes * np.uint64(third)) >> _HALF_WORD).astype(np.intp)
    starts = third * np.arange(HASHES)
    return within_third + starts[:, None]


def _start_of(salt: str) -> NDArray[np.uint64]:
    """Where a salt's hash starts: (1,)."""
    return np.frombuffer(hashlib.sha256(salt.encode()).digest(), "<u8", count=1)


@lru_cache(maxsize=8)
def _three_starts(salt: str) -> NDArray[np.uint64]:
    """The starts of a salt's three hashes, which all clients of a round need: (3, 1)."""
    return np.stack([_start_of(f"{salt} {index}") for index in range(HASHES)])


def _split_mix(rows: NDArray[np.integer], starts: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The hashes from one start, (1,), as (rows,). From several, (n, 1), they are (n, rows)."""
    mixed = rows.astype(np.uint64) * _INCREMENT + starts
    for shift, factor in _SHIFTS_AND_FACTORS:
        mixed ^= mixed >> shift
        mixed *= factor
    return np.asarray(mixed ^ (mixed >> _LAST_SHIFT))
