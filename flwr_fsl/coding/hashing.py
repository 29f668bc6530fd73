"""Public hashes of row numbers, which spread rows evenly. They hide nothing."""

import hashlib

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
    start = np.frombuffer(hashlib.sha256(salt.encode()).digest(), "<u8")[0]
    mixed = rows.astype(np.uint64) * _INCREMENT + start
    for shift, factor in _SHIFTS_AND_FACTORS:
        mixed ^= mixed >> shift
        mixed *= factor
    return np.asarray(mixed ^ (mixed >> _LAST_SHIFT))


def three_places(rows: NDArray[np.integer], salt: str, places: int) -> NDArray[np.intp]:
    """For each row, one place in each third of `places`: (3, rows)."""
    third = places // HASHES
    hashes = np.stack([mix(rows, f"{salt} {index}") >> _HALF_WORD for index in range(HASHES)])
    # For a 32-bit hash h, ⌊h × third / 2³²⌋ is a place within a third, and needs no division.
    within_third = ((hashes * np.uint64(third)) >> _HALF_WORD).astype(np.intp)
    starts = third * np.arange(HASHES)
    return within_third + starts[:, None]
