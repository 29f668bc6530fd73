"""Seeds as the audit sees them: each distinct seed's stream is fresh variables.

That is the assumption on AES. What is left to check is the protocol's own work: who gets which
seed, whether one is used twice, and whether one is made without randomness.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeAlias
from unittest.mock import patch

import numpy as np

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream

# A derived seed's ingredients are looked for among so many of the seeds drawn just before its use.
# One attempt draws fewer, and so many random seeds of 256 bits are still independent under XOR.
_RECENT_SEEDS = 200

# Given a seed, a field and a count, this returns that many more symbols of the seed's stream.
Expand: TypeAlias = Callable[[bytes, Field, int], Symbols]
# A recipe is a bit set of drawn seeds, by the order of their drawing. It stands for their XOR.
_Recipe: TypeAlias = int
_NO_INGREDIENTS: _Recipe = 0


class Seeds:
    """The seeds of one run of a scenario, which are the same in every run."""

    def __init__(self) -> None:
        self._drawn_by: dict[bytes, str] = {}  # in the order of drawing
        self._streams: dict[tuple[bytes, Field], Symbols] = {}
        # For each seed that was expanded, this counts the seeds drawn before its first use.
        self._draws_before_use: dict[bytes, int] = {}

    def draw(self, party: str) -> bytes:
        """The next seed, which looks random but depends only on how many came before it."""
        number = len(self._drawn_by)
        seed = hashlib.sha256(str(number).encode()).digest()
        self._drawn_by[seed] = party
        return seed

    @contextmanager
    def expanding(self, expand: Expand) -> Iterator[None]:
        """Let `expand` stand in for AES. Whoever expands the same seed gets the same symbols.

        A stream's plain bytes are still those of AES. They make the queries of own rows, which
        are thus the same in every run.
        """
        real_init = Keystream.__init__

        def init(stream: Keystream, seed: bytes) -> None:
            real_init(stream, seed)
            vars(stream).update(seed_bytes=seed, position_by_field=Counter())
            self._draws_before_use.setdefault(seed, len(self._drawn_by))

        def symbols(stream: Keystream, field: Field, count: int) -> Symbols:
            seed = vars(stream)["seed_bytes"]
            position_by_field = vars(stream)["position_by_field"]
            start = position_by_field[field]
            stop = start + count
            position_by_field[field] = stop
            return self._stream(seed, field, stop, expand)[start:stop].copy()

        with patch.multiple(Keystream, __init__=init, symbols=symbols):
            yield

    def known(self, parties: Collection[str], bodies: Iterable[bytes]) -> set[bytes]:
        """The seeds that these parties drew, saw in these bodies, or can get by XOR of such."""
        seen: set[bytes] = set()
        for body in bodies:
            starts = range(0, len(body), SEED_BYTES)
            seen.update(body[start : start + SEED_BYTES] for start in starts)

        recipes = self._recipes()
        known = _XorSpan()
        for seed, recipe in recipes.items():
            if seed in seen or self._drawn_by.get(seed) in parties:
                known.add(recipe)
        return {seed for seed, recipe in recipes.items() if recipe in known}

    def _stream(self, seed: bytes, field: Field, length: int, expand: Expand) -> Symbols:
        """At least the first `length` symbols of a seed's stream."""
        stream = self._streams.get((seed, field), field.zeros(0))
        if len(stream) < length:
            more = expand(seed, field, length - len(stream))
            stream = np.concatenate([stream, more])
            self._streams[seed, field] = stream
        return stream

    def _recipes(self) -> dict[bytes, _Recipe]:
        """The recipe of each seed that was drawn or expanded.

        A seed that is no XOR of drawn ones gets no ingredients, and so counts as known to all.
        """
        drawn = list(self._drawn_by)
        recipes = {seed: 1 << number for number, seed in enumerate(drawn)}
        for seed, draws_before in self._draws_before_use.items():
            if seed in self._drawn_by:
                continue
            recent = _XorSpan()
            for ingredient in drawn[:draws_before][-_RECENT_SEEDS:]:
                recent.add(int.from_bytes(ingredient), label=recipes[ingredient])
            remainder, recipe = recent.reduce(int.from_bytes(seed))
            recipes[seed] = recipe if remainder == 0 else _NO_INGREDIENTS
        return recipes


class _XorSpan:
    """All the XORs of some bit strings, by Gaussian elimination over GF(2).

    A string may have a label. Labels are XORed as their strings are, which shows how a string
    of the span is made.
    """

    def __init__(self) -> None:
        # The basis has at most one string, with its label, for each highest bit.
        self._basis: dict[int, tuple[int, int]] = {}

    def __contains__(self, bits: int) -> bool:
        remainder, _ = self.reduce(bits)
        return remainder == 0

    def add(self, bits: int, label: int = 0) -> None:
        remainder, removed_labels = self.reduce(bits)
        if remainder != 0:
            self._basis[remainder.bit_length()] = (remainder, label ^ removed_labels)

    def reduce(self, bits: int) -> tuple[int, int]:
        """What is left once strings of the basis are taken out, and the XOR of their labels."""
        labels = 0
        while bits.bit_length() in self._basis:
            pivot, label = self._basis[bits.bit_length()]
            bits ^= pivot
            labels ^= label
        return bits, labels
