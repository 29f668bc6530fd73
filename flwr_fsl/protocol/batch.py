"""A set of rows, and the code applied across the segments that they fall in.

A *plane* is one symbol of each row of a segment. A *vector* is the batch's symbols in one flat
array: segment by segment, each as (width, rows), and so plane after plane.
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

# The numbers of some rows, in rising order.
Rows: TypeAlias = NDArray[np.uint32]

# A vector takes at most one gibibyte, because a router holds several at once.
MAX_SYMBOLS = 2**28
# The first sharing, repairs, checks and exports move about this many symbols at a time.
PIECE_SYMBOLS = 2**21
# A row's version is the round in which it was last written. This is its form in a message.
VERSION_DTYPE = np.dtype("<u4")

_CHECKSUM_BYTES = 8
_TOP_BIT = 2**63


def pack_rows(rows: Rows) -> Blob:
    return Blob(row_sets.encode(rows))


def unpack_rows(blob: Blob, setup: Setup) -> Rows:
    """The rows, read-only. Raises `ValueError` unless they are rows of this model."""
    return _decoded(blob.data, setup.rows)


@lru_cache(maxsize=8)
def _decoded(data: bytes, limit: int) -> Rows:
    """This is cached, because every step of a task asks for the same union."""
    rows = row_sets.decode(data, limit)
    rows.flags.writeable = False
    return rows


def pack_versions(versions: Rows) -> Blob:
    return Blob(versions.astype(VERSION_DTYPE).tobytes())


def checksum(versions: Rows) -> int:
    """A hash of 64 bits. The top one is set, so that every checksum is as long as any other."""
    hashed = hashlib.sha256(pack_versions(versions).data).digest()
    return int.from_bytes(hashed[:_CHECKSUM_BYTES]) | _TOP_BIT


def starts(setup: Setup) -> list[int]:
    """The first row of each segment, then the number of rows."""
    return list(accumulate((segment.rows for segment in setup.segments), initial=0))


def pieces(setup: Setup, rows: Rows | None = None) -> Iterator[Rows]:
    """Cut rows (by default all) into pieces of about `PIECE_SYMBOLS` symbols."""
    if rows is None:
        rows = np.arange(setup.rows, dtype=np.uint32)
    if not rows.size:
        return
    rows_per_segment = np.diff(np.searchsorted(rows, starts(setup)))
    widths = np.repeat([segment.width for segment in setup.segments], rows_per_segment)
    piece_of_row = np.cumsum(widths) // PIECE_SYMBOLS
    yield from np.split(rows, np.flatnonzero(np.diff(piece_of_row)) + 1)


@lru_cache(maxsize=64)
def codes(setup: Setup) -> list[Code]:
    """The code in which each segment is stored."""
    field = Field(setup.prime)
    parameters = setup.parameters
    delta = Fraction(parameters.delta)
    return [
        Code(field, parameters.D, parameters.E, delta, segment.width) for segment in setup.segments
    ]


def leak(setup: Setup) -> Fraction:
    """The fraction of the model's symbols that E databases learn."""
    leaked = 0
    total = 0
    for segment, code in zip(setup.segments, codes(setup), strict=True):
        leaked += segment.rows * code.leak
        total += segment.rows * segment.width
    return Fraction(leaked, total)


class Part(NamedTuple):
    """A batch's rows in one segment, and that segment's code."""

    code: Code
    rows: Rows


class Batch:
    """Some rows of a model.

    Lists of arrays have one item for each segment, whether or not it has rows here.
    """

    def __init__(self, setup: Setup, rows: Rows) -> None:
        self.setup = setup
        self.rows = rows
        self.field = Field(setup.prime)
        self.parts = [
            Part(code, own) for code, own in zip(codes(setup), self.split(rows), strict=True)
        ]
        self.size = sum(part.code.width * len(part.rows) for part in self.parts)
        if self.size > MAX_SYMBOLS:
            raise ValueError(
                f"{self.size} values in one step is over the limit of {MAX_SYMBOLS}; "
                "use fewer clients a round, or evaluate in pieces"
            )

    @classmethod
    def unpack(cls, setup: Setup, rows: Blob) -> "Batch":
        return cls(setup, unpack_rows(rows, setup))

    def split(self, rows: Rows) -> list[Rows]:
        """Any rows of the model, segment by segment."""
        # Bounds of a wider type would make NumPy convert all the rows.
        inner_starts = np.array(starts(self.setup)[1:-1], np.uint32)
        cuts = [0, *rows.searchsorted(inner_starts).tolist(), len(rows)]
        return [rows[start:stop] for start, stop in pairwise(cuts)]

    def planes(self, flat: Symbols, counts: Sequence[int] | None = None) -> list[Symbols]:
        """View a flat array as (count, rows) per segment. By default it is a vector."""
        if counts is None:
            counts = [part.code.width for part in self.parts]
        views = []
        start = 0
        for count, part in zip(counts, self.parts, strict=True):
            stop = start + count * len(part.rows)
            views.append(flat[start:stop].reshape(count, len(part.rows)))
            start = stop
        return views

    def parse(self, data: bytes | memoryview, counts: Sequence[int]) -> list[Symbols]:
        """Bytes as (count, rows) per segment. Raises `ValueError` unless they are just that."""
        size = sum(count * len(part.rows) for count, part in zip(counts, self.parts, strict=True))
        return self.planes(self.field.parse(data, size), counts)

    def parse_share(self, data: bytes | memoryview) -> list[Symbols]:
        """Bytes as one database's whole share of the batch."""
        return self.parse(data, [part.code.share_planes for part in self.parts])

    def read_counts(self, readers: int) -> list[list[int]]:
        """For each of so many readers in turn, how many planes of each segment it sends."""
        return [
            [len(part.code.read_planes(position, readers)) for part in self.parts]
            for position in range(readers)
        ]

    def among(self, rows: Rows) -> Rows:
        """Those of these rows that the batch has."""
        first = self.rows.searchsorted(rows, side="left")
        end = self.rows.searchsorted(rows, side="right")
        return rows[first < end]

    def positions(self, rows: Rows) -> list[NDArray[np.intp]]:
        """Where some of the batch's rows stand within their segments' parts."""
        places = self.rows.searchsorted(rows)
        if (places == len(self.rows)).any() or (self.rows[places] != rows).any():
            raise ValueError("the union lacks rows that were declared")
        if len(self.parts) == 1:
            return [places]
        pairs = zip(self.parts, self.split(rows), strict=True)
        return [part.rows.searchsorted(own) for part, own in pairs]

    def by_array(self, sizes: Sequence[int], values: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        """Regroup (rows, width) per segment into one flat piece for each of the model's arrays."""
        flat = np.concatenate([part.ravel() for part in values])
        if len(sizes) <= 1:
            return [flat]
        return np.split(flat, self._array_cuts(sizes))

    def _array_cuts(self, sizes: Sequence[int]) -> NDArray[np.int64]:
        """For each array but the last, how many of the batch's values come before its end."""
        # The arrays' ends are counted in values of the whole model, from the segment in hand.
        ends = np.cumsum(sizes[:-1], dtype=np.int64)
        cuts = np.zeros(len(ends), np.int64)
        first_rows = starts(self.setup)[:-1]
        for first, segment, part in zip(first_rows, self.setup.segments, self.parts, strict=True):
            segment_size = segment.rows * segment.width
            row, column = np.divmod(ends.clip(0, segment_size), segment.width)
            # An array may end within a row, whose first columns then count if the batch has it.
            rows_before = part.rows.searchsorted(first + row, side="left")
            rows_through = part.rows.searchsorted(first + row, side="right")
            cuts += rows_before * segment.width + (rows_through - rows_before) * column
            ends -= segment_size
        return cuts

    def encode(
        self, vector: Symbols, noise: Source | None, databases: Sequence[int]
    ) -> list[list[Symbols]]:
        """Each of these databases' shares of a vector, as (share planes, rows) per segment.

        `noise` fills the cells that hold no model symbol. With None they are zero, which hides
        nothing, and gives what a pad adds to the shares.
        """
        by_segment = []
        for (code, rows), planes in zip(self.parts, self.planes(vector), strict=True):
            count = code.noise_planes * len(rows)
            filling = noise.symbols(self.field, count) if noise else self.field.zeros(count)
            noise_planes = filling.reshape(code.noise_planes, len(rows))
            by_segment.append(code.encode(planes, noise_planes, databases))
        return [[shares[position] for shares in by_segment] for position in range(len(databases))]

    def decode(
        self, decoders: Sequence[Decoder], answers: Sequence[list[Symbols] | None]
    ) -> tuple[list[Symbols], set[int]]:
        """Decode every segment. Returns its planes, and the positions of those who lied.

        A missing answer is None. One that is wrong in a segment is set aside for those after it.
        """
        decoded = []
        liars: set[int] = set()
        for segment, decoder in enumerate(decoders):
            trusted = [
                None if answer is None or position in liars else answer[segment]
                for position, answer in enumerate(answers)
            ]
            planes, found = decoder.decode(trusted)
            decoded.append(planes)
            liars |= found
        return decoded, liars


def join(*arrays: Symbols | bytes) -> Blob:
    """Arrays and bytes, end to end, as an envelope's body."""
    buffers = [array if isinstance(array, bytes) else array.ravel().data for array in arrays]
    return Blob(b"".join(buffers))
