"""Converts a column to numbers. The whole column decides what a comma or a point means."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.report import show
from flwr_fsl.recsys.reader.table import SAMPLE, Column, position_of_first

# Spaces and apostrophes can only group thousands, whatever the decimal mark is.
_GROUP_MARKS = " '’\xa0\u202f"
_TRIAL_ROWS = 1000


def _number_pattern(decimal_mark: str, group_mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{group_mark}{_GROUP_MARKS}]\d{{3}})+"
    with_whole_part = rf"(\d+|{grouped})([{decimal_mark}]\d*)?"
    only_fraction = rf"[{decimal_mark}]\d+"
    return rf"^[+-]?({with_whole_part}|{only_fraction})([eE][+-]?\d+)?$"


_WITH_POINT = _number_pattern(decimal_mark=".", group_mark=",")
_WITH_COMMA = _number_pattern(decimal_mark=",", group_mark=".")


def holds_numbers(column: Column) -> bool:
    """Whether at least half of the first values are numbers, as the very first may be broken."""
    if not pa.types.is_string(column.values.type):
        return bool(pa.types.is_floating(column.values.type))
    top = replace(column, values=_tidy(column.values[:SAMPLE]))
    numbers = np.count_nonzero(top.matches(f"{_WITH_POINT}|{_WITH_COMMA}"))
    filled = np.count_nonzero(top.matches("."))
    return bool(2 * numbers >= filled)


def to_numbers(column: Column, delimiter: str | None) -> NDArray[np.float64]:
    """Each row's number, (rows,). A row that has none is rejected, and gets a zero."""
    if pa.types.is_temporal(column.values.type):
        first_row = np.array([True])
        raise column.refusal(first_row, "is not a number")
    try:
        numbers = _read_plain(column.values)
    except pa.ArrowInvalid:
        # Ratings have few distinct values, so only those go the slow way.
        column = column.distinct(column.values.fill_null(""))
        numbers = _read_local(replace(column, values=_tidy(column.values)), delimiter)
    result = np.require(numbers.to_numpy(zero_copy_only=False), requirements=["WRITEABLE"])
    stored_as = np.float32 if column.role == "rating" else np.float64
    is_finite = np.abs(result) <= np.finfo(stored_as).max
    column.reject(~is_finite, "is not a finite number")
    result[~is_finite] = 0
    return column.per_row(result)


def _tidy(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """The texts without padding, and with a hyphen in place of the typographic minus sign."""
    trimmed = pc.utf8_trim_whitespace(values.fill_null(""))
    return pc.replace_substring(trimmed, "−", "-")


def _read_plain(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Read numbers as programs write them. Raises ArrowInvalid at any other text."""
    # Arrow is slow to fail on many values, so it gets the top first, and then a chunk at a time.
    values[:_TRIAL_ROWS].cast(pa.float64())
    return pa.chunked_array([chunk.cast(pa.float64()) for chunk in values.chunks])


def _read_local(column: Column, delimiter: str | None) -> pa.Array:
    """Read numbers as people write them, with a decimal comma or with grouped thousands."""
    fits_point = column.matches(_WITH_POINT)
    fits_comma = column.matches(_WITH_COMMA)
    is_number = fits_point | fits_comma
    column.reject(~is_number, "is not a number")
    if _has_decimal_comma(column, fits_point, fits_comma, delimiter):
        column.report.notes.append(f"In {column.role}s, the comma was read as the decimal mark.")
        group_marks = _GROUP_MARKS + "."
    else:
        group_marks = _GROUP_MARKS + ","
    texts = pc.if_else(is_number, column.values, "0")
    for mark in group_marks:
        texts = pc.replace_substring(texts, mark, "")
    return pc.replace_substring(texts, ",", ".").cast(pa.float64())


def _has_decimal_comma(
    column: Column,
    fits_point: NDArray[np.bool_],
    fits_comma: NDArray[np.bool_],
    delimiter: str | None,
) -> bool:
    """Decide on the decimal mark, given which values are numbers with each. Doubt is refused."""
    needs_point = fits_point & ~fits_comma
    needs_comma = fits_comma & ~fits_point
    if needs_point.any() and needs_comma.any():
        earlier, later = sorted([needs_point, needs_comma], key=position_of_first)
        example = show(column.values[position_of_first(earlier)].as_py())
        raise column.refusal(later, f"has another decimal mark than {example} above it")
    if needs_comma.any():
        return True
    if needs_point.any():
        return False
    # No value settles it, so one such as 1,250 could be read either way.
    unclear = fits_point & column.matches(",")
    if not unclear.any():
        return False
    # Files are delimited by semicolons because the comma is their decimal mark.
    if delimiter == ";":
        return True
    raise column.refusal(unclear, "has a comma that may mark decimals or thousands")
