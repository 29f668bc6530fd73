"""A set of rows, and the code applied across the segments that they fall in.

A *vector* is the batch's symbols in one flat array: segment by segment, each as (width, rows).
"""

import hashlib
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding import row_sets
from flwr_fsl.coding.decoder import Decoder
from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.coding.rsrc import Code
from flwr_fsl.protocol.messages import Blob, Setup

Rows: TypeAlias = NDArray[np.uint32]

# One gibibyte a vector. A router holds several at once.
MAX_SYMBOLS = 2**28
# The first sharing, repairs, checks and exports move about this many symbols at a time.
PIECE_SYMBOLS = 2**21


def pack_rows(rows: Rows) -> Blob:
    return Blob(row_sets.encode(rows))


def unpack_rows(blob: Blob, setup: Setup) -> Rows:
    return _decoded(blob.data, setup.rows)


@lru_cache(maxsize=8)
def _decoded(data: bytes, limit: int) -> Rows:
    """Every step of a task asks for the same union."""
    rows = row_sets.decode(data, limit)
    rows.flags.writeable = False
    return rows


def pack_versions(versions: Rows) -> Blob:
    return Blob(versions.astype("<u4").tobytes())


def checksum(versions: Rows) -> int:
    """Of 64 bits, the first always set, so that every checksum is as long as any other."""
    return int.from_bytes(hashlib.sha256(versions.astype("<u4").tobytes()).digest()[:8]) | 2**63


def starts(setup: Setup) -> list[int]:
    """The first row of each segment, then the number of rows."""
    return list(accumulate((segment.rows for segment in setup.segments), initial=0))


def pieces(setup: Setup, rows: Rows | None = None) -> Iterator[Rows]:
    """Cut rows (by default all) into pieces of bounded size."""
    rows = np.arange(setup.rows, dtype=np.uint32) if rows is None else rows
    cuts = np.searchsorted(rows, starts(setup))
    widths = np.repeat([segment.width for segment in setup.segments], np.diff(cuts))
    number = np.cumsum(widths) // PIECE_SYMBOLS
    if rows.size:
        yield from np.split(rows, np.flatnonzero(np.diff(number)) + 1)


@lru_cache(maxsize=64)
def codes(setup: Setup) -> list[Code]:
    field, p = Field(setup.prime), setup.parameters
    return [Code(field, p.D, p.E, Fraction(p.delta), segment.width) for segment in setup.segments]


def leak(setup: Setup) -> Fraction:
    """The fraction of the model's symbols that E databases learn."""
    pairs = list(zip(setup.segments, codes(setup), strict=True))
    leaked = sum(segment.rows * code.leak for segment, code in pairs)
    return Fraction(leaked, sum(segment.rows * segment.width for segment in setup.segments))


class Part(NamedTuple):
    code: Code
    rows: Rows


class Batch:
    """Lists of arrays have one item for each segment, whether or not it has rows here."""

    def __init__(self, setup: Setup, rows: Rows) -> None:
        self.setup, self.rows = setup, rows
        self.field = Field(setup.prime)
        self.parts = [Part(*pair) for pair in zip(codes(setup), self.split(rows), strict=True)]
        self.size = sum(code.width * len(rows) for code, rows in self.parts)
        if self.size > MAX_SYMBOLS:
            raise ValueError(
                f"{self.size} values in one step is over the limit of {MAX_SYMBOLS}; "
                "use fewer clients a round, or evaluate in pieces"
            )

    @classmethod
    def unpack(cls, setup: Setup, rows: Blob) -> "Batch":
        return cls(setup, unpack_rows(rows, setup))

    def split(self, rows: Rows) -> list[Rows]:
        cuts = rows.searchsorted(starts(self.setup)).tolist()
        return [rows[start:stop] for start, stop in pairwise(cuts)]

    def planes(self, flat: Symbols, counts: Sequence[int] | None = None) -> list[Symbols]:
        """View a flat array as (count, rows) per segment. By default it is a vector."""
        counts = [code.width for code, _ in self.parts] if counts is None else counts
        views, start = [], 0
        for count, (_, rows) in zip(counts, self.parts, strict=True):
            views.append(flat[start : start + count * len(rows)].reshape(count, len(rows)))
            start += count * len(rows)
        return views

    def parse(self, data: bytes | memoryview, counts: Sequence[int]) -> list[Symbols]:
        size = sum(count * len(rows) for count, (_, rows) in zip(counts, self.parts, strict=True))
        return self.planes(self.field.parse(data, size), counts)

    def parse_share(self, data: bytes | memoryview) -> list[Symbols]:
        return self.parse(data, [code.share_planes for code, _ in self.parts])

    def positions(self, rows: Rows) -> list[NDArray[np.intp]]:
        """Where some of the batch's rows stand within their segments' parts."""
        places = np.searchsorted(self.rows, rows)
        if (places == len(self.rows)).any() or (self.rows[places] != rows).any():
            raise ValueError("the union lacks rows that were declared")
        pairs = zip(self.parts, self.split(rows), strict=True)
        return [np.searchsorted(part.rows, own) for part, own in pairs]

    def by_array(self, sizes: Sequence[int], values: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        """Regroup (rows, width) per segment into one flat piece for each of the model's arrays."""
        ends, cuts = np.cumsum(sizes[:-1], dtype=np.int64), np.zeros(len(sizes[:-1]), np.int64)
        for start, segment, part in zip(
            starts(self.setup), self.setup.segments, self.parts, strict=False
        ):
            row, column = np.divmod(ends.clip(0, segment.rows * segment.width), segment.width)
            before, through = (part.rows.searchsorted(start + row, s) for s in ("left", "right"))
            cuts += before * segment.width + (through - before) * column
            ends -= segment.rows * segment.width
        return np.split(np.concatenate([part.ravel() for part in values]), cuts)

    def encode(
        self, vector: Symbols, noise: Source | None, databases: Sequence[int]
    ) -> list[list[Symbols]]:
        """Each database's share. Without noise, the map by which a pad enters the shares."""
        coded = []
        for (code, rows), planes in zip(self.parts, self.planes(vector), strict=True):
            count = code.noise_planes * len(rows)
            fill = noise.symbols(self.field, count) if noise else self.field.zeros(count)
            coded.append(code.encode(planes, fill.reshape(code.noise_planes, len(rows)), databases))
        return [[shares[position] for shares in coded] for position in range(len(databases))]

    def decode(
        self, decoders: Sequence[Decoder], answers: Sequence[list[Symbols] | None]
    ) -> tuple[list[Symbols], set[int]]:
        """Decode every segment. Returns its planes, and the positions of those who lied."""
        results, liars = [], set[int]()
        for index, decoder in enumerate(decoders):
            planes, found = decoder.decode(
                [None if a is None or i in liars else a[index] for i, a in enumerate(answers)]
            )
            results.append(planes)
            liars |= found
        return results, liars


def join(*arrays: Symbols | bytes) -> Blob:
    return Blob(b"".join(a if isinstance(a, bytes) else a.ravel().data for a in arrays))
