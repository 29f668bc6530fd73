"""Where each array's values stand among the rows.

Each table is a segment. All other shared arrays are laid end to end and cut into rows that every
client touches.
"""

import hashlib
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

# This width is part of the stored format. The usual counts of cells in a block divide it, so few
# cells are wasted.
_DENSE_WIDTH = 240
_DIGEST_CHARACTERS = 16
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
    padding: int | None = None  # a table's padding row

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def range(self) -> float:
        """The largest magnitude that a value may have."""
        return FixedPoint(Field(MERSENNE_31)).limit * 2.0**-self.fraction_bits

    def most_bits(self, largest_weight: float) -> int:
        """The most `fraction_bits` that can be suggested for this array, given its weights."""
        room = self.range / (_HEADROOM * max(largest_weight, _TINY))
        return min(fraction_bits.MOST, self.fraction_bits + math.floor(math.log2(room)))

    def scale(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """Real values in this array's fixed-point units, not yet rounded."""
        return np.asarray(np.multiply(values, 2.0**self.fraction_bits, dtype=np.float64))

    def restore(self, values: NDArray[np.int32]) -> NDArray[Any]:
        """Fixed-point values as real ones, in this array's own type."""
        real = values * 2.0**-self.fraction_bits
        if np.dtype(self.dtype).kind != "f":
            real = np.rint(real)
        return np.asarray(real, self.dtype, order="C")

    def restore_rows(self, values: NDArray[np.int32]) -> NDArray[Any]:
        """Like `restore`, for (rows, width) of a table. Each row gets its own shape back."""
        return self.restore(values).reshape(len(values), *self.shape[1:])


class Layout(msgspec.Struct, frozen=True):
    """A model's arrays by kind. A run's id has a digest of this, so its fields must not change."""

    tables: tuple[Shared, ...]
    dense: tuple[Shared, ...]
    private: tuple[str, ...]
    order: tuple[str, ...]  # all names, as the model gave them

    @property
    def shared(self) -> tuple[Shared, ...]:
        """The tables and dense arrays, in the order in which their values lie among the rows."""
        return self.tables + self.dense

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(array.size for array in self.shared)

    @property
    def segments(self) -> tuple[Segment, ...]:
        """One segment for each table, and then up to two for the dense values."""
        shapes = [(table.shape[0], math.prod(table.shape[1:])) for table in self.tables]
        dense_values = sum(array.size for array in self.dense)
        full_rows, remainder = divmod(dense_values, _DENSE_WIDTH)
        shapes.append((full_rows, _DENSE_WIDTH))
        # The remainder gets a row of its own width. If it were padded to a full row, the known
        # padding would count among the symbols that an eavesdropper does not learn.
        shapes.append((1, remainder))
        return tuple(Segment(rows, width) for rows, width in shapes if rows and width)

    def digest(self) -> str:
        """What follows the hyphen in the id of a model that has this layout."""
        encoded = msgspec.msgpack.encode(self)
        return hashlib.sha256(encoded).hexdigest()[:_DIGEST_CHARACTERS]

    def belongs_to(self, model: str) -> bool:
        """Whether the model with this id began with exactly this layout."""
        _, _, digest = model.partition("-")
        return digest == self.digest()

    def rows(self, ids: Iterable[NDArray[Any]]) -> Rows:
        """The row numbers of each table's sorted `ids`, followed by those of all dense rows."""
        parts = []
        first_row = 0
        for table, own in zip(self.tables, ids, strict=True):
            parts.append(own.astype(np.int64) + first_row)
            first_row += table.shape[0]
        end = sum(segment.rows for segment in self.segments)
        parts.append(np.arange(first_row, end))
        return np.concatenate(parts).astype(np.uint32)

    def ids(self, rows: Rows) -> list[NDArray[np.int64]]:
        """The ids of each table among these sorted row numbers. This is the inverse of `rows`."""
        numbers = rows.astype(np.int64)
        ids = []
        first_row = 0
        for table in self.tables:
            end_row = first_row + table.shape[0]
            start, stop = numbers.searchsorted([first_row, end_row]).tolist()
            ids.append(numbers[start:stop] - first_row)
            first_row = end_row
        return ids

    def slices(self, length: int | None) -> list[Rows]:
        """Pieces of `length` rows of every table, each with the dense rows. None gives one."""
        longest = max((table.shape[0] for table in self.tables), default=1)
        step = length or longest
        pieces = []
        for start in range(0, longest, step):
            ids = [np.arange(start, min(start + step, table.shape[0])) for table in self.tables]
            pieces.append(self.rows(ids))
        return pieces

    def to_arrays(self, values: list[NDArray[np.int32]]) -> Arrays:
        """Turn (rows, width) per segment into arrays, where a table has only those rows."""
        arrays = {}
        for table, part in zip(self.tables, values, strict=False):
            arrays[table.name] = table.restore_rows(part)

        dense_parts = [part.ravel() for part in values[len(self.tables) :]]
        # The empty array stands in for the dense values of a model that has none.
        flat = np.concatenate([np.zeros(0, np.int32), *dense_parts])
        start = 0
        for array in self.dense:
            own_values = flat[start : start + array.size]
            arrays[array.name] = array.restore(own_values).reshape(array.shape)
            start += array.size
        return arrays

    def to_values(self, arrays: Mapping[str, NDArray[Any]]) -> list[NDArray[np.float64]]:
        """The inverse of `to_arrays`, before rounding."""
        segments = self.segments
        values = []
        for table, segment in zip(self.tables, segments, strict=False):
            values.append(table.scale(arrays[table.name]).reshape(-1, segment.width))

        dense_parts = [array.scale(arrays[array.name]).ravel() for array in self.dense]
        flat = np.concatenate([np.zeros(0), *dense_parts])
        for segment in segments[len(self.tables) :]:
            size = segment.rows * segment.width
            values.append(flat[:size].reshape(segment.rows, segment.width))
            flat = flat[size:]
        return values

    def split(self, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
        """The model's arrays as they are stored, where a statistic has two parts."""
        stored = dict(arrays)
        for array in self._statistics():
            fine, excess = statistics.split(arrays[array.name], bound=math.ceil(array.range / 2))
            stored[array.name] = fine
            stored[array.name + statistics.EXCESS] = excess
        return stored

    def merge(self, stored: Mapping[str, NDArray[Any]]) -> Arrays:
        """The inverse of `split`."""
        arrays = dict(stored)
        for array in self._statistics():
            excess = arrays.pop(array.name + statistics.EXCESS)
            arrays[array.name] = statistics.merge(array.name, stored[array.name], excess)
        return arrays

    def named(self, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
        """Give tied arrays all their names, and put all in the model's order."""
        by_name = dict(arrays)
        for array in self.shared:
            if array.name in arrays:
                for name in array.names:
                    by_name[name] = arrays[array.name]
        return {name: by_name[name] for name in self.order if name in by_name}

    def _statistics(self) -> list[Shared]:
        """The dense arrays that have an excess."""
        names = {array.name for array in self.dense}
        return [array for array in self.dense if array.name + statistics.EXCESS in names]


class InitialModel:
    """Gives a model's symbols batch by batch, with no second copy of a table."""

    def __init__(self, layout: Layout, arrays: Arrays) -> None:
        self._tables = layout.tables
        self._arrays = arrays
        # Only the dense segments are converted at once, so the tables go in with no rows.
        empty_tables = {table.name: arrays[table.name][:0] for table in layout.tables}
        values = layout.to_values(layout.split(arrays) | empty_tables)
        self._dense_segments = values[len(layout.tables) :]

    def __call__(self, batch: Batch) -> Symbols:
        """The batch's vector: segment by segment, each flattened from (width, rows)."""
        parts = []
        first_row = 0
        for index, segment in enumerate(batch.setup.segments):
            ids = batch.parts[index].rows - first_row
            rounded = np.rint(self._values(index, ids)).astype(np.int32)
            parts.append(rounded.reshape(-1, segment.width).T.ravel())
            first_row += segment.rows
        return FixedPoint(batch.field).to_symbols(np.concatenate(parts))

    def _values(self, segment: int, ids: Rows) -> NDArray[np.float64]:
        """Some rows of the segment with this index, in fixed-point units."""
        if segment < len(self._tables):
            table = self._tables[segment]
            return table.scale(self._arrays[table.name][ids])
        return self._dense_segments[segment - len(self._tables)][ids]


def assemble(layout: Layout, pieces: Iterable[tuple[Batch, list[NDArray[np.int32]]]]) -> Arrays:
    """Put decoded pieces together as a model. They must cover every row once, and in order.

    A piece is a batch with its values, as one (rows, width) array for each segment.
    """
    tables = {table.name: np.empty(table.shape, table.dtype) for table in layout.tables}
    parts_by_segment: list[list[NDArray[np.int32]]] = [[] for _ in layout.segments]
    rows_done = 0
    for batch, parts in pieces:
        if not np.array_equal(batch.rows, np.arange(rows_done, rows_done + len(batch.rows))):
            raise ValueError("its pieces are out of order")
        rows_done += len(batch.rows)
        for table, ids, part in zip(layout.tables, layout.ids(batch.rows), parts, strict=False):
            tables[table.name][ids] = table.restore_rows(part)
        for index, part in enumerate(parts):
            # A table's rows are in place by now. Keeping none of them here saves a second copy.
            is_table = index < len(tables)
            parts_by_segment[index].append(part[:0].copy() if is_table else part)
    if rows_done != sum(segment.rows for segment in layout.segments):
        raise ValueError("it ends early")

    values = [np.concatenate(parts) for parts in parts_by_segment]
    stored = layout.to_arrays(values) | tables
    return layout.named(layout.merge(stored))
