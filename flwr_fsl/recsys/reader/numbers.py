"""Converts a column to numbers. The whole column decides what a comma or a point means."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.table import BadValueError, show

_SPACES = " '’\xa0\u202f"


def _pattern(decimal: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)"
    return rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")


def starts_with_number(values: pa.ChunkedArray) -> bool:
    return bool(pc.match_substring_regex(_tidy(values[:1]), f"{_POINT}|{_COMMA}")[0].as_py())


def to_numbers(
    values: pa.ChunkedArray, role: str, delimiter: str | None, notes: list[str]
) -> NDArray[np.float64]:
    if pa.types.is_temporal(values.type):
        raise bad_value(values, 0, role, "is not a number")
    try:
        values[:1000].cast(pa.float64())  # Arrow is slow to fail on many.
        numbers = values.cast(pa.float64())
    except pa.ArrowInvalid:
        # Ratings have few distinct values, so only those go the slow way.
        coded = values.fill_null("").dictionary_encode().combine_chunks()
        try:
            distinct = _local(_tidy(pa.chunked_array([coded.dictionary])), role, delimiter, notes)
        except BadValueError as error:
            error.index = pc.index(coded.indices, error.index).as_py()
            raise
        numbers = distinct.take(coded.indices)
    result: NDArray[np.float64] = np.require(numbers.to_numpy(), requirements="W")
    usable = np.abs(result) <= np.finfo(np.float32 if role == "rating" else np.float64).max
    if not usable.all():
        raise bad_value(values, int(usable.argmin()), role, "is not a finite number")
    return result


def bad_value(values: pa.ChunkedArray, index: int, role: str, cause: str) -> BadValueError:
    value = values[index].as_py()
    what = "is empty" if value in (None, "") else f"{show(value)} {cause}"
    return BadValueError(
        index, f"the {role} {what}. Correct it, or set data.{role}_column=none to ignore {role}s."
    )


def _tidy(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring(pc.utf8_trim_whitespace(values.fill_null("")), "−", "-")


def _local(
    values: pa.ChunkedArray, role: str, delimiter: str | None, notes: list[str]
) -> pa.ChunkedArray:
    point, comma = (pc.match_substring_regex(values, p).to_numpy() for p in (_POINT, _COMMA))
    if not (point | comma).all():
        raise bad_value(values, int((point | comma).argmin()), role, "is not a number")
    if not point.all() and not comma.all():
        early, late = sorted((int(point.argmin()), int(comma.argmin())))
        cause = f"has another decimal mark than {show(values[early].as_py())} above it"
        raise bad_value(values, late, role, cause)
    decimal_comma = not point.all()
    if point.all() and comma.all():
        at = pc.index(pc.match_substring(values, ","), True).as_py()
        # Files use semicolons because the comma is their decimal mark.
        if at >= 0 and delimiter != ";":
            raise bad_value(values, at, role, "has a comma that may mark decimals or thousands")
        decimal_comma = at >= 0
    if decimal_comma:
        notes.append(f"In {role}s, the comma was read as the decimal mark.")
    for mark in _SPACES + ("." if decimal_comma else ","):
        values = pc.replace_substring(values, mark, "")
    return pc.replace_substring(values, ",", ".").cast(pa.float64())
