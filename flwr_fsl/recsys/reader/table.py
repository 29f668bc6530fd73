"""What the file formats hand to the rest of the reader: a table, and then its columns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.report import Report, show

LISTS_HINT = "If each line is a user and then that user's items, set data.layout=lists."
MATRIX_HINT = "A matrix with a column for each item must first become one row for each interaction."
SAMPLE = 500  # The rows that detection goes by.

# The line (or Parquet row) that each entry came from, and one array per requested column.
Batch = tuple[NDArray[np.int64], list[pa.Array]]
_Value = TypeVar("_Value", bound=np.generic)


@dataclass(frozen=True)
class Table:
    """An opened file. Only the columns that are asked for are ever held in memory."""

    names: list[str] | None
    sample: list[list[str]]  # The first values of each column, to go by where there are no names.
    batches: Callable[[Sequence[int]], Iterator[Batch]]
    where_names: str  # For messages: where the names are, or would be.
    delimiter: str | None = None


@dataclass(frozen=True)
class Column:
    """One role's values: one for each row, or the distinct ones with a code for each row."""

    role: str
    values: pa.Array | pa.ChunkedArray
    lines: NDArray[np.int32]
    report: Report
    codes: NDArray[np.int32] | None = None

    def distinct(self, values: pa.Array | pa.ChunkedArray) -> "Column":
        """The column with each value replaced by that in `values`, and equal ones joined."""
        codes, values = encode(values)
        return replace(self, values=values, codes=self.per_row(codes))

    def per_row(self, results: NDArray[_Value]) -> NDArray[_Value]:
        return results if self.codes is None else results[self.codes]

    def matches(self, pattern: str) -> NDArray[np.bool_]:
        return np.array(pc.match_substring_regex(self.values, pattern), bool)

    def reject(self, bad: NDArray[np.bool_], cause: str) -> None:
        """Count the lines that hold these values as broken."""
        if bad.any():
            rows = np.flatnonzero(self.per_row(bad))
            self.report.reject(self.lines[rows].tolist(), self._describe(rows[0], cause))

    def refusal(self, bad: NDArray[np.bool_], cause: str) -> InputError:
        """For values that put other rows in doubt, so that skipping them would not do."""
        row = int(self.per_row(bad).argmax())
        return InputError(f"{self.report.unit} {self.lines[row]}{self._describe(row, cause)}")

    def _describe(self, row: int, cause: str) -> str:
        role, value = self.role, self.values[row if self.codes is None else self.codes[row]].as_py()
        what = "is empty" if value in (None, "") else f"{show(value)} {cause}"
        if role in ("user", "item"):
            return f": the {role} id {what}."
        return f": the {role} {what}. Correct it, or set data.{role}_column=none to ignore {role}s."


def encode(values: pa.Array | pa.ChunkedArray) -> tuple[NDArray[np.int32], pa.Array]:
    """A code for each value, and the distinct values in order of first appearance."""
    coded = values.dictionary_encode()
    parts = coded.chunks if isinstance(coded, pa.ChunkedArray) else [coded]
    return np.concatenate([part.indices.to_numpy() for part in parts]), parts[-1].dictionary
