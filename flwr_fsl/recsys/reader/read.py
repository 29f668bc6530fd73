"""Joins the reader's steps, and puts the file and the line into their errors."""

import lzma
import zlib
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.interactions import Interactions
from flwr_fsl.recsys.reader.columns import Choices, choose_columns
from flwr_fsl.recsys.reader.dates import to_seconds
from flwr_fsl.recsys.reader.delimited import open_delimited
from flwr_fsl.recsys.reader.ids import IdCoder
from flwr_fsl.recsys.reader.lists import Lists, note_if_like_lists
from flwr_fsl.recsys.reader.numbers import starts_with_number, to_numbers
from flwr_fsl.recsys.reader.parquet import open_parquet
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import BadValueError, Table

MAX_ROWS = 500_000_000


def read_interactions(
    path: Path,
    *,
    user_column: str | int | None = None,
    item_column: str | int | None = None,
    rating_column: str | int | None = None,
    time_column: str | int | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    date_format: str | None = None,
    layout: Literal["table", "lists"] | None = None,
) -> Interactions:
    """Read a delimited text or Parquet file, which may be compressed.

    Whatever is None is detected. A column is a name or a position from 0, and "none" ignores the
    rating or the time. `date_format` is a `strptime` format. `layout` says whether a line of text
    is one interaction ("table") or a user and then that user's items ("lists").

    Raises:
        InputError: The file is missing, broken or ambiguous, or an argument does not fit it.
    """
    choices = {
        "user": user_column,
        "item": item_column,
        "rating": rating_column,
        "time": time_column,
    }
    notes: list[str] = []
    try:
        _check_layout(layout, choices, date_format)
        source = Source(path)
        if source.compression:
            notes.append(f"The file is compressed with {source.compression}.")
        # The magic alone could be the start of an id. Thrift's first field follows it in Parquet.
        if source.head.startswith(b"PAR1") and not source.head[4:5].decode("latin-1").isalnum():
            if layout == "lists":
                raise InputError("data.layout=lists is for text, and this is Parquet. Unset it.")
            table = open_parquet(source, notes)
            return _collect(table, choose_columns(table, choices, notes), date_format, notes)
        encoding, guessed = source.encoding(encoding)
        if layout == "lists":
            lists = Lists(source, encoding, delimiter, header)
        else:
            # The table comes first, so that no file which is one can be taken for lists.
            detect = layout is None and not date_format and set(choices.values()) == {None}
            tried = notes.copy()
            try:
                table = open_delimited(source, choices, delimiter, encoding, guessed, header, tried)
                columns = choose_columns(table, choices, tried)
                if detect:
                    note_if_like_lists(table, tried)
                return _collect(table, columns, date_format, tried)
            except InputError:
                if not (
                    detect and (lists := Lists(source, encoding, delimiter, header)).are_clear()
                ):
                    raise
        table = lists.open(layout is None, guessed, notes)
        return _collect(table, {"user": 0, "item": 1}, None, notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{path}: you have no permission to read it.") from error
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, pa.ArrowInvalid) as error:
        raise InputError(
            f"{path}: the file is damaged, cut short or unreadable: {error}"
        ) from error


def _check_layout(layout: str | None, choices: Choices, date_format: str | None) -> None:
    if layout not in (None, "table", "lists"):
        raise InputError(f"data.layout={layout} is unknown. Set it to table or lists, or unset it.")
    keys = [f"{r}_column" for r, c in choices.items() if c is not None and str(c).lower() != "none"]
    if layout == "lists" and (keys or date_format):
        key = keys[0] if keys else "date_format"
        raise InputError(f"data.{key} is for tables, and data.layout is lists. Unset one of them.")


def _collect(
    table: Table, columns: dict[str, int], date_format: str | None, notes: list[str]
) -> Interactions:
    coders = {role: IdCoder(role, table.guessed_encoding) for role in ("user", "item")}
    # Ratings and times wait as text, since the last row may settle how to read the first.
    raw: dict[str, list[pa.Array]] = {role: [] for role in columns if role not in coders}
    lines: list[NDArray[np.int32]] = []
    rows = 0
    try:
        for numbers, arrays in table.batches(list(columns.values())):
            lines.append(numbers.astype(np.int32))
            rows += len(numbers)
            if rows > MAX_ROWS:
                raise InputError(f"it has more than {MAX_ROWS:,} rows. Use a part of it.")
            for role, array in zip(columns, arrays, strict=True):
                (coders[role] if role in coders else raw[role]).append(array)
        if not rows:
            raise InputError("the file has no rows.")
        users, user_ids = coders.pop("user").finish(notes)
        items, item_ids = coders.pop("item").finish(notes)
        for role in [role for role in raw if all(map(_is_blank, raw[role]))]:
            notes.append(f"The {role} column is empty in every row, so there are no {role}s.")
            del raw[role]
        ratings = times = None
        if "rating" in raw:
            values = pa.chunked_array(raw.pop("rating"))
            ratings = to_numbers(values, "rating", table.delimiter, notes).astype(np.float32)
        if "time" in raw:
            times = _times(pa.chunked_array(raw.pop("time")), table, date_format, notes)
    except BadValueError as error:
        raise InputError(f"{table.unit} {np.concatenate(lines)[error.index]}: {error}") from None
    notes.append(f"Read {rows:,} rows with {len(user_ids):,} users and {len(item_ids):,} items.")
    return Interactions(users, items, ratings, times, user_ids, item_ids, tuple(notes))


def _is_blank(values: pa.Array) -> bool:
    if pa.types.is_string(values.type):
        return not pc.any(pc.not_equal(values, "")).as_py()
    return bool(values.null_count == len(values))


def _times(
    values: pa.ChunkedArray, table: Table, date_format: str | None, notes: list[str]
) -> NDArray[np.float64]:
    if not date_format and (
        pa.types.is_floating(values.type)
        or (pa.types.is_string(values.type) and starts_with_number(values))
    ):
        return to_numbers(values, "time", table.delimiter, notes)
    notes.append("Times are dates, read as UTC unless they give an offset.")
    return to_seconds(values, date_format or None, notes)
