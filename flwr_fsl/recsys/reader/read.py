"""Joins the reader's steps, and puts the file's name into their errors."""

import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.interactions import Interactions
from flwr_fsl.recsys.reader.columns import choose_columns
from flwr_fsl.recsys.reader.dates import to_seconds
from flwr_fsl.recsys.reader.delimited import open_delimited
from flwr_fsl.recsys.reader.ids import IdCoder, is_missing, numbered
from flwr_fsl.recsys.reader.item_lists import one_item_per_row, refuse_unsplit
from flwr_fsl.recsys.reader.json_lines import open_json_lines
from flwr_fsl.recsys.reader.labels import to_labels
from flwr_fsl.recsys.reader.layout import refuse_size_line
from flwr_fsl.recsys.reader.lists import Lists, check_if_like_lists
from flwr_fsl.recsys.reader.numbers import holds_numbers, to_numbers
from flwr_fsl.recsys.reader.options import Options
from flwr_fsl.recsys.reader.parquet import open_parquet
from flwr_fsl.recsys.reader.report import Report
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import Column, Table

MAX_ROWS = 500_000_000

_DAMAGE = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def read_interactions(path: Path, **keys: Any) -> Interactions:
    """Read delimited text, JSON Lines or Parquet, which may be compressed or in a zip archive.

    `keys` are the fields of `Options`.

    Raises:
        InputError: The file is missing, broken or ambiguous, or a key does not fit it.
    """
    try:
        options, report = Options(**keys), Report()
        source = Source(path, options, report)
        table, columns = _open(source, options, report)
        return _collect(table, columns, source.guessed_encoding, options, report)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{path}: you have no permission to read it.") from error
    except (*_DAMAGE, pa.ArrowInvalid) as error:
        raise InputError(
            f"{path}: the file is damaged, cut short or unreadable: {error}"
        ) from error


def _open(source: Source, options: Options, report: Report) -> tuple[Table, dict[str, int]]:
    # A later line counts too, as the first may be broken.
    is_json = re.match(r'(.*\n){0,3}[ \t]*\{\s*"[^"]', source.start)
    if source.is_parquet or is_json:
        if options.layout == "lists":
            name = "Parquet" if source.is_parquet else "JSON Lines"
            raise InputError(f"data.layout=lists is for plain text, and this is {name}. Unset it.")
        table = (open_parquet if source.is_parquet else open_json_lines)(source, report)
        return table, choose_columns(table, options.columns, report.notes)
    lists, noted = Lists(source, options, report), len(report.notes)
    if options.layout != "lists":
        try:
            table = open_delimited(source, options, report)
            columns = choose_columns(table, options.columns, report.notes)
            if table.names or not lists.are_clear():
                return table, columns
        except InputError:
            if not lists.are_clear():
                raise
    del report.notes[noted:]
    return lists.open(), {"user": 0, "item": 1}


def _collect(
    table: Table, columns: dict[str, int], guessed: str | None, options: Options, report: Report
) -> Interactions:
    coders = {role: IdCoder(role, report) for role in ("user", "item")}
    # The other columns wait as text, since the last row may settle how to read the first.
    raw: dict[str, list[pa.Array]] = {role: [] for role in columns if role not in coders}
    parts, rows, notes = [np.empty(0, np.int32)], 0, report.notes
    for numbers, arrays in one_item_per_row(table, columns, options, report):
        if (rows := rows + len(numbers)) > MAX_ROWS:
            raise InputError(f"it has more than {MAX_ROWS:,} rows. Use a part of it.")
        parts.append(numbers.astype(np.int32))
        for role, array in zip(columns, arrays, strict=True):
            if role in coders:
                coders[role].append(array, parts[-1])
            else:
                raw[role].append(array)
    lines = np.concatenate(parts)
    parts.clear()
    if not rows:
        report.settle(lines, skip=False)
        raise InputError("the file has no rows.")
    users, items = (coders.pop(role).finish(lines, guessed) for role in ("user", "item"))
    if options.layout is None and options.item_separator is None:
        refuse_unsplit(items)
    values = {
        role: _convert(Column(role, pa.chunked_array(raw.pop(role)), lines, report), table, options)
        for role in list(raw)
    }
    keep = report.settle(lines, options.skip_bad_lines)
    if options.skip_missing_ids:
        missing = keep & (users.per_row(is_missing(users)) | items.per_row(is_missing(items)))
        if not (keep := keep & ~missing).any():
            raise InputError("every row has an id such as NA. Check the user and item columns.")
        notes.append(f"Dropped {missing.sum():,} rows whose user or item is missing, such as NA.")
    (user_codes, user_ids), (item_codes, item_ids) = numbered(users, keep), numbered(items, keep)
    if table.names is None and options.header is None:
        refuse_size_line(table, len(user_codes))
    if table.names is None and options.may_be_lists:
        check_if_like_lists(table, int(np.bincount(user_codes).max()), notes)
    ratings, times, labels = (
        column if column is None or keep.all() else column[keep]
        for column in map(values.get, ("rating", "time", "label"))
    )
    notes.append(
        f"Read {len(user_codes):,} rows with {len(user_ids):,} users and {len(item_ids):,} items."
    )
    return Interactions(
        user_codes, item_codes, ratings, times, user_ids, item_ids, tuple(notes), labels
    )


def _convert(column: Column, table: Table, options: Options) -> Any:
    """The array of a rating, time or label column, or None if it turns out to hold none."""
    role, values, notes = column.role, column.values, column.report.notes
    if values.null_count == len(values) or (
        pa.types.is_string(values.type) and not pc.any(pc.not_equal(values, "")).as_py()
    ):
        notes.append(f"The {role} column is empty in every row, so there are no {role}s.")
        return None
    if role == "label":
        return to_labels(column, chosen=options.label_column is not None)
    if role == "rating":
        return to_numbers(column, table.delimiter).astype(np.float32)
    if not options.date_format and holds_numbers(column):
        return to_numbers(column, table.delimiter)
    notes.append("Times are dates, read as UTC unless they give an offset.")
    return to_seconds(column, options.date_format or None)
