"""Converts a column of click labels to truth values."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.table import Column

_ZEROS = r"([.,]0+)?(e\+0+)?"


def to_labels(column: Column, chosen: bool) -> NDArray[np.bool_] | None:
    """Return None for a column that was found by its name but holds something else."""
    column = column.distinct(pc.utf8_trim_whitespace(column.values.cast(pa.string()).fill_null("")))
    yes = column.matches(rf"(?i)^(\+?1{_ZEROS}|true|t|yes|y)$")
    no = column.matches(rf"(?i)^((-?0|-1){_ZEROS}|false|f|no|n)$")
    other = ~(yes | no | column.matches("^$"))
    grades = column.per_row(other & column.matches(r"^[-+\d.,]+$"))
    # A record label, a category or a grade says nothing about clicks. A rare slip is broken.
    unlike = not no.any() or column.per_row(other).mean() > 0.5 or grades.mean() >= 0.01
    if not chosen and other.any() and unlike:
        column.report.notes.append(
            "The label column holds other values than 0 and 1, so it was ignored. "
            "To filter by it, name it in data.rating_column and set data.min_rating."
        )
        return None
    column.reject(~(yes | no), "is neither 0 nor 1")
    return column.per_row(yes)
