"""Public hashes of row numbers, which spread rows evenly. They hide nothing."""

import hashlib

import numpy as np
from numpy.typing import NDArray

HASHES = 3


def mix(rows: NDArray[np.integer], salt: str) -> NDArray[np.uint64]:
    """SplitMix64's finaliser, from a start that the salt sets."""
    start = np.frombuffer(hashlib.sha256(salt.encode()).digest(), "<u8")[0]
    mixed = rows.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + start
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return np.asarray(mixed ^ mixed >> np.uint64(31))


def three_places(rows: NDArray[np.integer], salt: str, places: int) -> NDArray[np.intp]:
    """For each row, one place in each third of `places`: (3, rows)."""
    third = places // HASHES
    hashes = np.stack([mix(rows, f"{salt} {index}") >> np.uint64(32) for index in range(HASHES)])
    within = (hashes * np.uint64(third) >> np.uint64(32)).astype(np.intp)
    return within + third * np.arange(HASHES)[:, None]
