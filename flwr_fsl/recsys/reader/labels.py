"""Converts a column of click labels to truth values."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.table import Column

# A label that has been through a float may end as 1.0 or 1,00E+00 does.
_ZEROS = r"([.,]0+)?(e\+0+)?"
_YES = rf"(?i)^(\+?1{_ZEROS}|true|t|yes|y)$"
_NO = rf"(?i)^((-?0|-1){_ZEROS}|false|f|no|n)$"
_NUMBER = r"^[-+\d.,]+$"
# Other numbers in less than this share of the rows are taken for slips, and not for grades.
_RARE = 0.01


def to_labels(column: Column, chosen: bool) -> NDArray[np.bool_] | None:
    """Whether each row is a click: (rows,).

    Returns None if the column holds something else than clicks, unless the user has `chosen` it.
    """
    texts = column.values.cast(pa.string()).fill_null("")
    column = column.distinct(pc.utf8_trim_whitespace(texts))
    is_yes = column.matches(_YES)
    is_no = column.matches(_NO)
    if not chosen and _holds_something_else(column, is_yes, is_no):
        note = "The label column holds other values than 0 and 1, so it was ignored."
        if column.matches(_NUMBER).all():
            note += " To filter by it, name it in data.rating_column and set data.min_rating."
        column.report.notes.append(note)
        return None
    column.reject(~(is_yes | is_no), "is neither 0 nor 1")
    return column.per_row(is_yes)


def _holds_something_else(
    column: Column, is_yes: NDArray[np.bool_], is_no: NDArray[np.bool_]
) -> bool:
    """Tell record labels, categories and grades from clicks among which a few are broken.

    A column with other values than clicks and non-clicks holds something else if it has no
    non-click, if most of its values are others, or if other numbers are not rare.
    """
    is_other = ~(is_yes | is_no | column.matches("^$"))
    if not is_other.any():
        return False
    if not is_no.any():
        return True
    is_grade = is_other & column.matches(_NUMBER)
    most_are_other = column.per_row(is_other).mean() > 0.5
    has_grades = column.per_row(is_grade).mean() >= _RARE
    return bool(most_are_other or has_grades)
