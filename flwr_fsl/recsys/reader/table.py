"""What the file formats hand to the rest of the reader."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

LISTS_HINT = "If each line is a user and then that user's items, set data.layout=lists."

# The line (or Parquet row) that each entry came from, and one array per requested column.
Batch = tuple[NDArray[np.int64], list[pa.Array]]


@dataclass(frozen=True)
class Table:
    """An opened file. Only the columns that are asked for are ever held in memory."""

    names: list[str] | None
    sample: list[list[str]]  # The first values of each column, to go by where there are no names.
    batches: Callable[[Sequence[int]], Iterator[Batch]]
    where_names: str  # For messages: where the names are, or would be.
    unit: str = "line"
    delimiter: str | None = None
    guessed_encoding: str | None = None


class BadValueError(Exception):
    """Entry `index` of a column is unusable. The caller knows which line that is."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def show(value: object) -> str:
    """Quote a value for a message, which a runaway field must not flood."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def show_lines(numbers: Sequence[int]) -> str:
    more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
    return f"line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"
