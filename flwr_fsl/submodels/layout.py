"""Where each array's values stand among the rows.

Each table is a segment. All other shared arrays are laid end to end and cut into rows that every
client touches.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import MERSENNE_31, Field, Symbols
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.messages import Segment
from flwr_fsl.submodels import fraction_bits, statistics

Arrays: TypeAlias = dict[str, NDArray[Any]]

# Divisible by the usual counts of cells in a block, so that few are wasted. Part of the format.
_DENSE_WIDTH = 240
_HEADROOM = 2  # A suggested range is at least so many times the largest initial weight.
_TINY = 2**-30  # This stands for the largest weight of an array of zeros.


def largest_magnitude(array: NDArray[Any]) -> float:
    """The largest absolute value, found without a copy of the array. It is 0 for an empty one."""
    if not array.size:
        return 0.0
    return max(abs(float(array.min())), abs(float(array.max())))


class Shared(msgspec.Struct, frozen=True):
    """One shared array. It has several names if it is tied."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    fraction_bits: int
    padding: int | None = None

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def range(self) -> float:
        return FixedPoint(Field(MERSENNE_31)).limit * 2.0**-self.fraction_bits

    def most_bits(self, largest_weight: float) -> int:
        """The most `fraction_bits` that can be suggested for this array, given its weights."""
        room = self.range / (_HEADROOM * max(largest_weight, _TINY))
        return min(fraction_bits.MOST, self.fraction_bits + math.floor(math.log2(room)))

    def scale(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """In units of the last fixed-point place."""
        return np.asarray(np.multiply(values, 2.0**self.fraction_bits, dtype=np.float64))

    def restore(self, values: NDArray[np.int32]) -> NDArray[Any]:
        real = values * 2.0**-self.fraction_bits
        whole = np.dtype(self.dtype).kind != "f"
        return np.asarray(np.rint(real) if whole else real, self.dtype, order="C")


class Layout(msgspec.Struct, frozen=True):
    tables: tuple[Shared, ...]
    dense: tuple[Shared, ...]
    private: tuple[str, ...]
    order: tuple[str, ...]  # all names, as the model gave them

    @property
    def shared(self) -> tuple[Shared, ...]:
        """In the order in which their values lie."""
        return self.tables + self.dense

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(array.size for array in self.shared)

    @property
    def segments(self) -> tuple[Segment, ...]:
        rows, rest = divmod(sum(array.size for array in self.dense), _DENSE_WIDTH)
        shapes = [(table.shape[0], math.prod(table.shape[1:])) for table in self.tables]
        # The remainder gets a row of its own width: known padding would count as hidden symbols.
        shapes += [(rows, _DENSE_WIDTH), (1, rest)]
        return tuple(Segment(count, width) for count, width in shapes if count and width)

    def rows(self, ids: Iterable[NDArray[Any]]) -> Rows:
        """The sorted `ids` of each table, and all dense rows, as row numbers."""
        parts, start = [], 0
        for table, own in zip(self.tables, ids, strict=True):
            parts.append(own.astype(np.int64) + start)
            start += table.shape[0]
        end = sum(segment.rows for segment in self.segments)
        return np.concatenate([*parts, np.arange(start, end)]).astype(np.uint32)

    def ids(self, rows: Rows) -> list[NDArray[np.int64]]:
        """The inverse of `rows`."""
        starts = np.cumsum([0, *(table.shape[0] for table in self.tables)])
        parts = np.split(rows.astype(np.int64), np.searchsorted(rows, starts[1:]))
        return [part - start for part, start in zip(parts[:-1], starts, strict=False)]

    def slices(self, length: int | None) -> list[Rows]:
        """Pieces of `length` rows of every table, each with the dense rows."""
        longest = max((table.shape[0] for table in self.tables), default=1)
        length = length or longest
        return [
            self.rows(np.arange(start, min(start + length, t.shape[0])) for t in self.tables)
            for start in range(0, longest, length)
        ]

    def to_arrays(self, values: list[NDArray[np.int32]]) -> Arrays:
        """Turn (rows, width) per segment into arrays, where a table has only those rows."""
        arrays = {
            table.name: table.restore(part).reshape(len(part), *table.shape[1:])
            for table, part in zip(self.tables, values, strict=False)
        }
        parts = [part.ravel() for part in values[len(self.tables) :]]
        flat, start = np.concatenate([np.zeros(0, np.int32), *parts]), 0
        for array in self.dense:
            arrays[array.name] = array.restore(flat[start : start + array.size]).reshape(
                array.shape
            )
            start += array.size
        return arrays

    def to_values(self, arrays: Mapping[str, NDArray[Any]]) -> list[NDArray[np.float64]]:
        """The inverse of `to_arrays`, before rounding."""
        segments = self.segments
        values = [
            table.scale(arrays[table.name]).reshape(-1, segment.width)
            for table, segment in zip(self.tables, segments, strict=False)
        ]
        flat = np.concatenate([np.zeros(0), *(a.scale(arrays[a.name]).ravel() for a in self.dense)])
        for segment in segments[len(self.tables) :]:
            size = segment.rows * segment.width
            values.append(flat[:size].reshape(segment.rows, segment.width))
            flat = flat[size:]
        return values

    def split(self, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
        """The model's arrays as they are stored, where a statistic has two parts."""
        stored = dict(arrays)
        for array, excess in self._statistics():
            parts = statistics.split(arrays[array.name], math.ceil(array.range / 2))
            stored[array.name], stored[excess] = parts
        return stored

    def merge(self, stored: Mapping[str, NDArray[Any]]) -> Arrays:
        """The inverse of `split`."""
        arrays = dict(stored)
        for array, excess in self._statistics():
            arrays[array.name] = statistics.merge(
                array.name, stored[array.name], arrays.pop(excess)
            )
        return arrays

    def _statistics(self) -> list[tuple[Shared, str]]:
        names = {array.name for array in self.dense}
        return [(a, name) for a in self.dense if (name := a.name + statistics.EXCESS) in names]

    def named(self, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
        """Give tied arrays all their names, and put all in the model's order."""
        tied = {
            name: arrays[array.name]
            for array in self.shared
            if array.name in arrays
            for name in array.names
        }
        merged = {**arrays, **tied}
        return {name: merged[name] for name in self.order if name in merged}


class InitialModel:
    """Gives a model's symbols batch by batch, with no second copy of a table."""

    def __init__(self, layout: Layout, arrays: Arrays) -> None:
        self._layout, self._arrays = layout, arrays
        no_rows = {table.name: arrays[table.name][:0] for table in layout.tables}
        self._dense = layout.to_values(layout.split(arrays) | no_rows)[len(layout.tables) :]

    def __call__(self, batch: Batch) -> Symbols:
        tables, parts, start = self._layout.tables, [], 0
        for index, (segment, part) in enumerate(
            zip(batch.setup.segments, batch.parts, strict=True)
        ):
            own = part.rows - start
            if index < len(tables):
                values = tables[index].scale(self._arrays[tables[index].name][own])
            else:
                values = self._dense[index - len(tables)][own]
            parts.append(np.rint(values).astype(np.int32).reshape(-1, segment.width).T.ravel())
            start += segment.rows
        return FixedPoint(batch.field).to_symbols(np.concatenate(parts))


def assemble(layout: Layout, pieces: Iterable[tuple[Batch, list[NDArray[np.int32]]]]) -> Arrays:
    """Put decoded pieces, which must cover every row once and in order, together as a model."""
    tables = {table.name: np.empty(table.shape, table.dtype) for table in layout.tables}
    values: list[list[NDArray[np.int32]]] = [[] for _ in layout.segments]
    done = 0
    for batch, parts in pieces:
        if not np.array_equal(batch.rows, np.arange(done, done + len(batch.rows))):
            raise ValueError("its pieces are out of order")
        done += len(batch.rows)
        for table, ids, part in zip(layout.tables, layout.ids(batch.rows), parts, strict=False):
            tables[table.name][ids] = table.restore(part).reshape(len(ids), *table.shape[1:])
        for index, part in enumerate(parts):
            values[index].append(part if index >= len(tables) else part[:0].copy())
    if done != sum(segment.rows for segment in layout.segments):
        raise ValueError("it ends early")
    stored = layout.to_arrays([np.concatenate(parts) for parts in values]) | tables
    return layout.named(layout.merge(stored))
