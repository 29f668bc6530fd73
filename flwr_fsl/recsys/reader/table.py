"""What the file formats hand to the rest of the reader: a table, and then its columns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.options import ID_ROLES
from flwr_fsl.recsys.reader.report import Report, show

LISTS_HINT = "If each line is a user and then that user's items, set data.layout=lists."
MATRIX_HINT = "A matrix with a column for each item must first become one row for each interaction."
# Detection goes by this many rows from the top of a file.
SAMPLE = 500
# A sparse matrix starts with a line of three sizes: its numbers of users, items and entries.
MATRIX_SIZES = 3
# Data files do not hold this control character, so the reader can mark places in text with it.
UNIT_SEPARATOR = "\x1f"
# These are the positions of the users and the items in `Batch.arrays`.
USER = 0
ITEM = 1

_Value = TypeVar("_Value", bound=np.generic)


class Batch(NamedTuple):
    """Some consecutive rows of a table.

    Attributes:
        lines: (rows,) The line that each row came from, or its number from 1 in Parquet.
        arrays: The values of each column that was asked for, with the users and the items first.
    """

    lines: NDArray[np.int64]
    arrays: list[pa.Array]


@dataclass(frozen=True)
class Table:
    """An opened file. Only the columns that are asked for are ever held in memory.

    Attributes:
        names: The names of the columns, or None if the file has no header.
        sample: The first values of each column, by which columns without names get their roles.
            A format that always has names leaves each column's list empty.
        batches: Reads the columns at the given positions, from the first row to the last.
        where_names: How a message refers to the place where the names are, or would be.
        from_lists: Whether each line of the file is a user and then that user's items.
        peek: Gives the first values of a column as text, in a format that leaves `sample` empty.
    """

    names: list[str] | None
    sample: list[list[str]]
    batches: Callable[[Sequence[int]], Iterator[Batch]]
    where_names: str
    delimiter: str | None = None
    from_lists: bool = False
    peek: Callable[[int], list[str]] | None = None

    def first_values(self, position: int) -> list[str]:
        return self.peek(position) if self.peek else self.sample[position]


@dataclass(frozen=True)
class Column:
    """One role's values. The methods take and give masks with an entry for each of `values`.

    Attributes:
        values: One value for each row, or only the distinct values if there are `codes`.
        lines: (rows,) The line that each row came from.
        codes: (rows,) The position of each row's value in `values`.
    """

    role: str
    values: pa.Array | pa.ChunkedArray
    lines: NDArray[np.int32]
    report: Report
    codes: NDArray[np.int32] | None = None

    def distinct(self, values: pa.Array | pa.ChunkedArray) -> "Column":
        """The column with each value replaced by that in `values`, and equal ones joined."""
        codes, distinct_values = encode(values)
        return replace(self, values=distinct_values, codes=self.per_row(codes))

    def per_row(self, results: NDArray[_Value]) -> NDArray[_Value]:
        """Turn an array with an entry for each value into one with an entry for each row."""
        return results if self.codes is None else results[self.codes]

    def matches(self, pattern: str) -> NDArray[np.bool_]:
        """Which values hold a match of the pattern anywhere, unless it is anchored."""
        return np.array(pc.match_substring_regex(self.values, pattern), bool)

    def reject(self, bad: NDArray[np.bool_], cause: str) -> None:
        """Count the lines that hold these values as broken. The user may choose to skip them."""
        if bad.any():
            rows = np.flatnonzero(self.per_row(bad))
            self.report.reject(self.lines[rows].tolist(), self._describe(rows[0], cause))

    def refusal(self, bad: NDArray[np.bool_], cause: str) -> InputError:
        """The error for values that put other rows in doubt, so that skipping them would not do."""
        row = position_of_first(self.per_row(bad))
        return InputError(f"{self.report.unit} {self.lines[row]}{self._describe(row, cause)}")

    def _describe(self, row: int, cause: str) -> str:
        """What a message says of a row's value, after the number of its line."""
        role = self.role
        position = row if self.codes is None else self.codes[row]
        value = self.values[position].as_py()
        what = "is empty" if value in (None, "") else f"{show(value)} {cause}"
        if role in ID_ROLES:
            return f": the {role} id {what}."
        return f": the {role} {what}. Correct it, or set data.{role}_column=none to ignore {role}s."


def encode(values: pa.Array | pa.ChunkedArray) -> tuple[NDArray[np.int32], pa.Array]:
    """A code for each value, and the distinct values in order of first appearance."""
    coded = values.dictionary_encode()
    chunks = coded.chunks if isinstance(coded, pa.ChunkedArray) else [coded]
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in chunks])
    # The chunks share their codes, and the dictionary of the last has the values of them all.
    return codes, chunks[-1].dictionary


def position_of_first(mask: NDArray[np.bool_]) -> int:
    """The position of the first true entry. The mask must have one."""
    return int(mask.argmax())
