"""Converts a column to numbers. The whole column decides what a comma or a point means."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.report import show
from flwr_fsl.recsys.reader.table import SAMPLE, Column

_SPACES = " '’\xa0\u202f"


def _pattern(decimal: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)"
    return rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")


def holds_numbers(column: Column) -> bool:
    """Whether most of the first values are numbers, as the very first may be broken."""
    if not pa.types.is_string(column.values.type):
        return bool(pa.types.is_floating(column.values.type))
    top = replace(column, values=_tidy(column.values[:SAMPLE]))
    return bool(2 * top.matches(f"{_POINT}|{_COMMA}").sum() >= top.matches(".").sum())


def to_numbers(column: Column, delimiter: str | None) -> NDArray[np.float64]:
    if pa.types.is_temporal(column.values.type):
        raise column.refusal(np.ones(1, bool), "is not a number")
    try:
        # Chunk by chunk and the top first, since Arrow is slow to fail on many.
        column.values[:1000].cast(pa.float64())
        numbers = pa.chunked_array([chunk.cast(pa.float64()) for chunk in column.values.chunks])
    except pa.ArrowInvalid:
        # Ratings have few distinct values, so only those go the slow way.
        column = column.distinct(column.values.fill_null(""))
        numbers = _local(replace(column, values=_tidy(column.values)), delimiter)
    result = np.require(numbers.to_numpy(zero_copy_only=False), requirements="W")
    usable = np.abs(result) <= np.finfo(np.float32 if column.role == "rating" else np.float64).max
    column.reject(~usable, "is not a finite number")
    result[~usable] = 0
    return column.per_row(result)


def _tidy(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    return pc.replace_substring(pc.utf8_trim_whitespace(values.fill_null("")), "−", "-")


def _local(column: Column, delimiter: str | None) -> pa.Array:
    point, comma = column.matches(_POINT), column.matches(_COMMA)
    column.reject(~(point | comma), "is not a number")
    early, late = sorted((point & ~comma, comma & ~point), key=np.ndarray.argmax)
    if early.any() and late.any():
        other = show(column.values[early.argmax()].as_py())
        raise column.refusal(late, f"has another decimal mark than {other} above it")
    decimal_comma = (comma & ~point).any()
    if (point == comma).all() and (unclear := point & column.matches(",")).any():
        # Files use semicolons because the comma is their decimal mark.
        if delimiter != ";":
            raise column.refusal(unclear, "has a comma that may mark decimals or thousands")
        decimal_comma = unclear.any()
    if decimal_comma:
        column.report.notes.append(f"In {column.role}s, the comma was read as the decimal mark.")
    values = pc.if_else(point | comma, column.values, "0")
    for mark in _SPACES + ("." if decimal_comma else ","):
        values = pc.replace_substring(values, mark, "")
    return pc.replace_substring(values, ",", ".").cast(pa.float64())
