"""Seeds as the audit sees them: each distinct seed's stream is fresh variables.

That is the assumption on AES. What is left to check is the protocol's own work: who gets which
seed, whether one is used twice, and whether one is made without randomness.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream

# So many random seeds are all independent over GF(2), and one attempt draws fewer.
_WINDOW = 200

# (seed, field, count) → that many more symbols of the seed's stream
Expand = Callable[[bytes, Field, int], Symbols]


class Seeds:
    """The seeds of one run of a scenario, which are the same in every run."""

    def __init__(self) -> None:
        self._owners: dict[bytes, str] = {}
        self._streams: dict[tuple[bytes, Field], Symbols] = {}
        self._drawn_before: dict[bytes, int] = {}  # at a stream's first use

    def draw(self, owner: str) -> bytes:
        seed = hashlib.sha256(b"%d" % len(self._owners)).digest()
        self._owners[seed] = owner
        return seed

    @contextmanager
    def expanding(self, expand: Expand) -> Iterator[None]:
        """Let `expand` stand in for AES. Whoever expands the same seed gets the same symbols."""

        def start(stream: Keystream, seed: bytes) -> None:
            vars(stream).update(seed_bytes=seed, used=Counter())
            self._drawn_before.setdefault(seed, len(self._owners))

        def symbols(stream: Keystream, field: Field, count: int) -> Symbols:
            seed, used = vars(stream)["seed_bytes"], vars(stream)["used"]
            used[field] += count
            known = self._streams.get((seed, field), field.zeros(0))
            if len(known) < used[field]:
                more = expand(seed, field, used[field] - len(known))
                known = self._streams[seed, field] = np.concatenate([known, more])
            return known[used[field] - count : used[field]].copy()

        with patch.multiple(Keystream, __init__=start, symbols=symbols):
            yield

    def known(self, parties: Collection[str], bodies: Iterable[bytes]) -> set[bytes]:
        """The seeds that these parties drew, saw in these bodies, or can get by XOR of such."""
        parts = self._parts()
        chunks = {b[i : i + SEED_BYTES] for b in bodies for i in range(0, len(b), SEED_BYTES)}
        basis: dict[int, tuple[int, int]] = {}
        for seed, combination in parts.items():
            if seed in chunks or self._owners.get(seed) in parties:
                _extend(basis, combination, 0)
        return {
            seed for seed, combination in parts.items() if not _reduce(basis, combination, 0)[0]
        }

    def _parts(self) -> dict[bytes, int]:
        """Each seed as a bit set of the drawn seeds whose XOR it is.

        One that is no such XOR gets the empty set, and so counts as known to all.
        """
        drawn = list(self._owners)
        parts = {seed: 1 << index for index, seed in enumerate(drawn)}
        for seed in self._drawn_before.keys() - parts.keys():
            basis: dict[int, tuple[int, int]] = {}
            for other in drawn[: self._drawn_before[seed]][-_WINDOW:]:
                _extend(basis, int.from_bytes(other), parts[other])
            rest, combination = _reduce(basis, int.from_bytes(seed), 0)
            parts[seed] = 0 if rest else combination
        return parts


def _reduce(basis: dict[int, tuple[int, int]], bits: int, label: int) -> tuple[int, int]:
    while bits and (pivot := basis.get(bits.bit_length())):
        bits, label = bits ^ pivot[0], label ^ pivot[1]
    return bits, label


def _extend(basis: dict[int, tuple[int, int]], bits: int, label: int) -> None:
    bits, label = _reduce(basis, bits, label)
    if bits:
        basis[bits.bit_length()] = bits, label
