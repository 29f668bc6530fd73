"""The vectors that one masked sum adds, and the tokens from which their masks come.

A *token* is how a uniform vector travels: a 256-bit seed under `seeded`, every symbol under
`full`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import xor

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream, Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Batch, join
from flwr_fsl.protocol.messages import Blob, Plan, Setup


@dataclass(repr=False)
class Vector:
    """An answer, a mask, a pad or a sum of those. Both parts are flat, each in its own field."""

    tally: Symbols  # the counts and metrics
    main: Symbols  # a union's symbols, a selection's votes or a write's increments

    def dump(self) -> Blob:
        return join(self.tally, self.main)


@dataclass(frozen=True)
class VectorFormat:
    """The shape of one sum's vectors, with their arithmetic and their forms as bytes.

    Every method that parses raises `ValueError` unless the bytes are exactly what it expects.
    """

    field: Field  # of the main part
    length: int  # of the main part
    tally_length: int
    seeded: bool

    @property
    def tally_bytes(self) -> int:
        return self.tally_length * tally.FIELD.dtype.itemsize

    @property
    def vector_bytes(self) -> int:
        return self.tally_bytes + self.length * self.field.dtype.itemsize

    @property
    def token_bytes(self) -> int:
        return SEED_BYTES if self.seeded else self.vector_bytes

    def zeros(self) -> Vector:
        return Vector(tally.FIELD.zeros(self.tally_length), self.field.zeros(self.length))

    def add_to(self, total: Vector, other: Vector) -> None:
        tally.FIELD.add_to(total.tally, other.tally)
        self.field.add_to(total.main, other.main)

    def subtract_from(self, total: Vector, other: Vector) -> None:
        tally.FIELD.subtract_from(total.tally, other.tally)
        self.field.subtract_from(total.main, other.main)

    def sum(self, vectors: Iterable[Vector]) -> Vector:
        """The sum, as a new vector that may be changed. A parsed one is read-only."""
        total = self.zeros()
        for vector in vectors:
            self.add_to(total, vector)
        return total

    def parse_tally(self, data: bytes | memoryview) -> Symbols:
        return tally.FIELD.parse(data, self.tally_length)

    def parse(self, data: bytes) -> Vector:
        view = memoryview(data)
        counts = self.parse_tally(view[: self.tally_bytes])
        main = self.field.parse(view[self.tally_bytes :], self.length)
        return Vector(counts, main)

    def draw(self, random: Source) -> Blob:
        """The token of a fresh uniform vector."""
        if self.seeded:
            return Blob(random.seed())
        return self._sample(random).dump()

    def parse_tokens(self, data: bytes, count: int = 1) -> list[Blob]:
        """So many tokens that lie end to end. Each is sure to expand."""
        size = self.token_bytes
        if len(data) != count * size:
            raise ValueError(f"expected {count * size} bytes, got {len(data)}")
        tokens = [Blob(data[start : start + size]) for start in range(0, len(data), size)]
        if not self.seeded:
            for token in tokens:
                self.parse(token.data)
        return tokens

    def parse_token(self, data: bytes) -> Blob:
        (token,) = self.parse_tokens(data)
        return token

    def expand(self, token: Blob) -> Vector:
        """The vector that a token stands for."""
        if self.seeded:
            return self._sample(Keystream(token.data))
        return self.parse(token.data)

    def merge(self, tokens: Iterable[Blob]) -> Blob:
        """One token that is uniform to anyone who lacks any of these."""
        if self.seeded:
            merged = reduce(xor, (int.from_bytes(token.data) for token in tokens))
            return Blob(merged.to_bytes(SEED_BYTES))
        return self.sum(map(self.expand, tokens)).dump()

    def _sample(self, source: Source) -> Vector:
        counts = source.symbols(tally.FIELD, self.tally_length)
        main = source.symbols(self.field, self.length)
        return Vector(counts, main)


def noise_source(setup: Setup, random: Source) -> Source:
    """Where a party gets many secret symbols, such as the cells of Ω that hold no model symbol."""
    return Keystream(random.seed()) if setup.parameters.seeded else random


def batch_of(setup: Setup, plan: Plan) -> Batch:
    """The rows that a plan reads, which in a write are the union."""
    if plan.reading is None:
        raise ValueError("the plan names no rows")
    return Batch.unpack(setup, plan.reading.rows)


def unpadded_sum(field: Field, parts: Sequence[Symbols], pads: Symbols) -> Symbols:
    """The sum of the routers' parts, less the sum of their pads. All have one shape."""
    total = parts[0].copy()
    for part in parts[1:]:
        field.add_to(total, part)
    field.subtract_from(total, pads)
    return total
