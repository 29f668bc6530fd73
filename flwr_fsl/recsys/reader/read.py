"""Joins the reader's steps, and puts the file's name into their errors.

A `Source` unpacks and decodes the file. The module of its format opens it as a `Table`, whose
columns get their roles. The rows are gathered batch by batch, and then each column is converted as
a whole. All steps tell one `Report` of the broken lines, which are refused or skipped at the end.
"""

import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.interactions import Interactions
from flwr_fsl.recsys.reader.archive import Part, is_split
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
from flwr_fsl.recsys.reader.options import ID_ROLES, Options
from flwr_fsl.recsys.reader.parquet import open_parquet
from flwr_fsl.recsys.reader.report import Report
from flwr_fsl.recsys.reader.source import Source, is_zip
from flwr_fsl.recsys.reader.table import ITEM, LISTS_HINT, USER, Column, Table

MAX_ROWS = 500_000_000

# The libraries below the reader raise these errors on a damaged file.
_DAMAGE = (
    OSError,
    EOFError,
    UnicodeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pa.ArrowInvalid,
)
# An object on any of the first four lines marks JSON Lines, since the very first may be broken.
JSON_LINES = re.compile(r'(.*\n){0,3}[ \t]*\{\s*"[^"]')


class _Gathered(NamedTuple):
    """All rows of a file, before any is checked.

    Attributes:
        lines: (rows,) The line that each row came from.
        ids: The users and the items, by role.
        unconverted: The batches of each other column, by role. They wait as text, since the last
            row may settle how the first is to be read.
    """

    lines: NDArray[np.int32]
    ids: dict[str, IdCoder]
    unconverted: dict[str, list[pa.Array]]


def read_interactions(path: Path, part: Part | None = None, **keys: Any) -> Interactions:
    """Read delimited text, JSON Lines or Parquet, which may be compressed or in a zip archive.

    `keys` are the fields of `Options`. `part` chooses in an archive that has both parts.

    Raises:
        InputError: The file is missing, broken or ambiguous, or a key does not fit it.
    """
    with naming(path):
        return _read_file(path, part, Options(**keys), expect_lists=False)


def read_test_file(path: Path, training: Interactions, **keys: Any) -> Interactions:
    """Read the test file that goes with these training rows. Its errors name data.test_path."""
    with naming(path, key="data.test_path"):
        return _read_file(path, "test", Options(**keys), expect_lists=training.from_lists)


def is_split_archive(path: Path, **keys: Any) -> bool:
    """Whether the file is a zip archive of a train file and a test file."""
    with naming(path):
        return is_zip(path) and is_split(path, Options(**keys))


@contextmanager
def naming(path: Path, key: str = "data.path") -> Iterator[None]:
    """Within this block, whatever is wrong with the file becomes an error that names it."""
    try:
        yield
    except InputError as error:
        cause = str(error).replace("data.path", key)
        raise InputError(f"{path}: {cause}") from None
    except PermissionError as error:
        raise InputError(f"{path}: you have no permission to read it.") from error
    except _DAMAGE as error:
        raise InputError(
            f"{path}: the file is damaged, cut short or unreadable: {error}"
        ) from error


def _read_file(path: Path, part: Part | None, options: Options, expect_lists: bool) -> Interactions:
    report = Report()
    source = Source(path, options, report, part)
    try:
        table, columns = _open(source, options, report, expect_lists)
        if expect_lists and table.names is None and len(columns) > len(ID_ROLES):
            report.notes.append(
                "Unlike the training file, this was read as a table. If all fields after a line's "
                "first are items, set data.layout=lists."
            )
        data = _read(table, columns, source.guessed_encoding, options, report)
    except InputError as error:
        raise InputError(_with_fitting_hints(str(error), options)) from None
    return replace(data, notes=tuple(_with_fitting_hints(note, options) for note in data.notes))


def _with_fitting_hints(message: str, options: Options) -> str:
    """Once a key has said that the file is a table, data.layout=lists would be refused or wrong."""
    return message if options.may_be_lists else message.replace(f" {LISTS_HINT}", "")


def _open(
    source: Source, options: Options, report: Report, expect_lists: bool
) -> tuple[Table, dict[str, int]]:
    """Open the file in the format that it has. Returns it with each role's column."""
    if source.is_parquet:
        _refuse_lists_layout(options, "Parquet")
        table = open_parquet(source, report)
    elif JSON_LINES.match(source.start):
        _refuse_lists_layout(options, "JSON Lines")
        table = open_json_lines(source, report)
    else:
        return _open_text(source, options, report, expect_lists)
    return table, choose_columns(table, options.columns, report.notes)


def _refuse_lists_layout(options: Options, format_name: str) -> None:
    if options.layout == "lists":
        raise InputError(
            f"data.layout=lists is for plain text, and this is {format_name}. Unset it."
        )


def _open_text(
    source: Source, options: Options, report: Report, expect_lists: bool
) -> tuple[Table, dict[str, int]]:
    """Open plain text as a table, unless it is clearly lists by user or data.layout says so."""
    lists = Lists(source, options, report, expected=expect_lists)
    earlier_notes = len(report.notes)
    if options.layout != "lists":
        try:
            table = open_delimited(source, options, report)
            columns = choose_columns(table, options.columns, report.notes)
            if table.names or not lists.are_clear():
                return table, columns
        except InputError:
            if not lists.are_clear():
                raise
    # What was noted while the file was tried as a table does not hold for lists.
    del report.notes[earlier_notes:]
    return lists.open(), {"user": USER, "item": ITEM}


def _read(
    table: Table,
    columns: dict[str, int],
    guessed_encoding: str | None,
    options: Options,
    report: Report,
) -> Interactions:
    """Read all rows of an opened table, convert them, and drop those that may be skipped."""
    lines, ids, unconverted = _gather(table, columns, options, report)
    if not len(lines):
        # If the rows are missing because all lines are broken, this says so.
        report.settle(lines, skip=False)
        raise InputError("the file has no rows.")

    # Each column is popped as it is converted, so that its memory is freed before the next.
    users = ids.pop("user").finish(lines, guessed_encoding)
    items = ids.pop("item").finish(lines, guessed_encoding)
    if options.layout is None and options.item_separator is None:
        refuse_unsplit(items)
    values = {}
    for role in list(unconverted):
        column = Column(role, pa.chunked_array(unconverted.pop(role)), lines, report)
        values[role] = _convert(column, table, options)
        del column

    keep = report.settle(lines, skip=options.skip_bad_lines)
    if options.skip_missing_ids:
        keep = _without_missing_ids(keep, users, items, report.notes)
    user_codes, user_ids = numbered(users, keep)
    item_codes, item_ids = numbered(items, keep)
    if table.names is None:
        _check_table_without_header(table, user_codes, options, report.notes)
    report.notes.append(
        f"Read {len(user_codes):,} rows with {len(user_ids):,} users and {len(item_ids):,} items."
    )
    return Interactions(
        users=user_codes,
        items=item_codes,
        ratings=_kept(values.get("rating"), keep),
        times=_kept(values.get("time"), keep),
        labels=_kept(values.get("label"), keep),
        user_ids=user_ids,
        item_ids=item_ids,
        notes=tuple(report.notes),
        from_lists=table.from_lists,
    )


def _gather(table: Table, columns: dict[str, int], options: Options, report: Report) -> _Gathered:
    ids = {role: IdCoder(role, report) for role in ID_ROLES}
    unconverted: dict[str, list[pa.Array]] = {role: [] for role in columns if role not in ids}
    lines_by_batch = [np.empty(0, np.int32)]
    rows = 0
    for batch in one_item_per_row(table, columns, options, report):
        rows += len(batch.lines)
        if rows > MAX_ROWS:
            raise InputError(f"it has more than {MAX_ROWS:,} rows. Use a part of it.")
        lines = batch.lines.astype(np.int32)
        lines_by_batch.append(lines)
        for role, array in zip(columns, batch.arrays, strict=True):
            if role in ids:
                ids[role].append(array, lines)
            else:
                unconverted[role].append(array)
    return _Gathered(np.concatenate(lines_by_batch), ids, unconverted)


def _convert(column: Column, table: Table, options: Options) -> NDArray[Any] | None:
    """The array of a rating, time or label column, or None if it turns out to hold none."""
    role = column.role
    notes = column.report.notes
    if _is_all_empty(column.values):
        notes.append(f"The {role} column is empty in every row, so there are no {role}s.")
        return None
    if role == "label":
        return to_labels(column, chosen=options.label_column is not None)
    if role == "rating":
        return to_numbers(column, table.delimiter).astype(np.float32)
    # An empty data.date_format counts as not set.
    date_format = options.date_format or None
    if date_format is None and holds_numbers(column):
        return to_numbers(column, table.delimiter)
    notes.append("Times are dates, read as UTC unless they give an offset.")
    return to_seconds(column, date_format)


def _is_all_empty(values: pa.ChunkedArray) -> bool:
    if values.null_count == len(values):
        return True
    if not pa.types.is_string(values.type):
        return False
    is_filled = pc.not_equal(values, "")
    return not pc.any(is_filled).as_py()


def _without_missing_ids(
    keep: NDArray[np.bool_], users: Column, items: Column, notes: list[str]
) -> NDArray[np.bool_]:
    """Narrow `keep`, (rows,), to the rows in which neither id is a word such as NA."""
    lacks_id = users.per_row(is_missing(users)) | items.per_row(is_missing(items))
    remaining = keep & ~lacks_id
    if not remaining.any():
        raise InputError("every row has an id such as NA. Check the user and item columns.")
    dropped = np.count_nonzero(keep & lacks_id)
    notes.append(f"Dropped {dropped:,} rows whose user or item is missing, such as NA.")
    return remaining


def _check_table_without_header(
    table: Table, user_codes: NDArray[np.int32], options: Options, notes: list[str]
) -> None:
    """Look for two other layouts that pass for such a table until all rows have been counted."""
    if options.header is None:
        refuse_size_line(table, rows=len(user_codes))
    if options.may_be_lists:
        most_lines_of_a_user = int(np.bincount(user_codes).max())
        check_if_like_lists(table, most_lines_of_a_user, notes)


def _kept(values: NDArray[Any] | None, keep: NDArray[np.bool_]) -> NDArray[Any] | None:
    """The values of the rows that are kept. If all are, the array is not copied."""
    if values is None or keep.all():
        return values
    return values[keep]
