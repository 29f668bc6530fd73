"""Turns a table whose item column holds lists into one row for each item."""

import ast
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.cells import is_plural
from flwr_fsl.recsys.reader.options import Options, delimiter_text
from flwr_fsl.recsys.reader.report import NO_ITEMS, Report, show
from flwr_fsl.recsys.reader.table import ITEM, SAMPLE, USER, Batch, Column, Table

# This stands in place of a separator for lists in brackets. No real separator is a line end.
_BRACKETS = "\n"
# Where the cells hold several of these marks, the earliest in this string separates the items.
_MARKS = ",;| "
_RECBOLE_LIST_TYPES = (":token_seq", ":float_seq")

# This fits [7, 8], (7, 8), [7 8], ['a'] and {7}, but not a title such as (500) or [REC].
_LIKE_BRACKETED_LIST = re.compile(
    r"""[\[({][^,]*+,.*[\])}]|\[([-\d\s.]*|['"].*)\]|\{\d*\}""", re.DOTALL
)
_SINGLE_QUOTED = r"'(?:[^'\\]|\\.)*+'"
_DOUBLE_QUOTED = r'"(?:[^"\\]|\\.)*+"'
# Three points are no entry. They show that NumPy has left out the middle of a long array.
_UNQUOTED = r"""(?!\.\.\.)[^\s,:'"\[\](){}]++"""
_ENTRY = re.compile(f"{_SINGLE_QUOTED}|{_DOUBLE_QUOTED}|{_UNQUOTED}")
_BRACKETED_LIST = re.compile(rf"[\[({{]\s*+(?:(?:{_ENTRY.pattern})\s*+,?\s*+)*+[\])}}]")

# A plain id has a digit and no spaces, as 17, u17 and B00004 have.
_PLAIN_ID = r"(?:[A-Za-z][A-Za-z_-]*)?[0-9][A-Za-z0-9_-]*"
_PLAIN_IDS = rf"{_PLAIN_ID}(?:[ ,;|]+{_PLAIN_ID})*"
# Each of these is one id, although it holds a mark.
_IDS_WITH_A_MARK = (
    r"\d+,0+",  # 12,0
    r"\d{1,3}([ ,]\d{3}){1,2}",  # 1 250
    r"\d,\d+[eE]\+\d+",  # 9,78E+12
    r"\w+ \d[A-Z]+",  # SW1A 1AA
)
# Cells that look like lists in less than this share of the rows are more likely slips, such as an
# ISBN that was typed with spaces.
_RARE = 0.01
_REMEDY = (
    "Set data.item_separator to what separates the items, such as space or comma, "
    "or to none if each cell is one id"
)


def one_item_per_row(
    table: Table, columns: dict[str, int], options: Options, report: Report
) -> Iterator[Batch]:
    """Yield the table's batches, with a row that lists several items made into several rows.

    A rating, time or label holds for each item of its row, unless it is a list as well.
    """
    positions = list(columns.values())
    names = [table.names[i] if table.names else f"column {i}" for i in positions]
    separators: list[str | None] | None = None
    rows = 0
    for batch in table.batches(positions):
        rows += len(batch.lines)
        report.give_up_early(rows)
        if not len(batch.lines):
            continue
        # The first batch that has rows decides how all of them are split.
        if separators is None:
            separators = _separators(names, batch.arrays, options)
            if separators[ITEM] or _holds_lists(batch.arrays[ITEM]):
                report.notes.append(
                    f"Each cell of {show(names[ITEM])} was read as a list, "
                    "with one row for each item."
                )
        batch = _split_cells(batch, separators, report)
        _refuse_misplaced_lists(batch, names)
        if _holds_lists(batch.arrays[ITEM]):
            batch = _flattened(batch, report)
        yield batch


def refuse_unsplit(items: Column) -> None:
    """Refuse item cells that look like lists, although nothing marks them as lists.

    They could also be ids that have spaces or commas in them, so the user must say which.
    """
    like_list = items.matches(f"[{_MARKS}]")
    if not like_list.any():
        return
    like_list &= ~items.matches(f"^({'|'.join(_IDS_WITH_A_MARK)})$")
    # Ids that all have the same number of parts, such as 3|17, are compound keys.
    joins = pc.count_substring_regex(items.values, "[;|]").to_numpy()
    are_compound_keys = joins.min() == joins.max() > 0
    if are_compound_keys or not like_list.any():
        return
    holds_only_plain_ids = items.matches(rf"^[\[({{]?({_PLAIN_IDS})?[\])}}]?$")
    if not holds_only_plain_ids.all():
        return
    refusal = items.refusal(like_list, f"looks like a list. {_REMEDY}")
    if items.per_row(like_list).mean() >= _RARE:
        raise refusal
    items.report.notes.append(f"Each item cell was read as one id, but see {refusal}")


def _holds_lists(array: pa.Array) -> bool:
    return bool(pa.types.is_list(array.type))


def _refuse_misplaced_lists(batch: Batch, names: list[str]) -> None:
    """Refuse lists of users, and lists of ratings, times or labels beside single items."""
    with_lists = [i for i, array in enumerate(batch.arrays) if _holds_lists(array)]
    if with_lists and with_lists[0] != ITEM:
        name = show(names[with_lists[0]])
        raise InputError(f"column {name} holds lists, not one id, number or date in each row.")


def _flattened(batch: Batch, report: Report) -> Batch:
    """Make one row of each listed item. A row whose lists differ in length is rejected."""
    lists = [array for array in batch.arrays if _holds_lists(array)]
    # The lengths are (columns with lists, rows), and the items are the first of those columns.
    lengths = np.array([pc.list_value_length(array).fill_null(0) for array in lists])
    item_counts = lengths[0]
    is_even = (lengths == item_counts).all(axis=0)
    report.reject(batch.lines[~is_even].tolist(), " has lists of different lengths. Correct it.")
    report.mark(NO_ITEMS, batch.lines[item_counts == 0].tolist())

    row_of_each_item = np.repeat(np.flatnonzero(is_even), item_counts[is_even])
    arrays = []
    for array in batch.arrays:
        if _holds_lists(array):
            arrays.append(array.filter(is_even).flatten())
        else:
            arrays.append(array.take(row_of_each_item))
    return Batch(batch.lines[row_of_each_item], arrays)


def _separators(names: list[str], arrays: list[pa.Array], options: Options) -> list[str | None]:
    """What separates the entries in the cells of each column, or None if they are not split."""
    separators: list[str | None] = [None] * len(arrays)
    if options.item_separator and options.item_separator.lower() == "none":
        return separators
    for position, array in enumerate(arrays):
        if position == USER or not pa.types.is_string(array.type):
            continue
        cells = [cell for cell in array[:SAMPLE].to_pylist() if cell]
        separators[position] = _separator(names[position], cells, options, is_item=position == ITEM)
    return separators


def _separator(name: str, cells: list[str], options: Options, *, is_item: bool) -> str | None:
    """Find one column's separator from its first cells.

    A column holds lists if they are in brackets, if its RecBole type or data.item_separator says
    so, or if it is the item column and has a plural name.
    """
    if _are_bracketed_lists(cells):
        return _BRACKETS
    has_list_type = name.endswith(_RECBOLE_LIST_TYPES)
    if options.item_separator and (is_item or has_list_type):
        return delimiter_text(options.item_separator)
    mark = _first_mark(cells)
    if has_list_type:
        # RecBole's own separator is a space.
        return mark if mark and _are_plain_ids(cells) else " "
    if mark and is_item and options.item_column is None and is_plural(name):
        if not _are_plain_ids(cells):
            raise InputError(f"column {show(name)} may hold lists. {_REMEDY}.")
        return mark
    return None


def _are_bracketed_lists(cells: list[str]) -> bool:
    bracketed = [cell for cell in cells if cell[0] in "[({"]
    most_are_bracketed = 2 * len(bracketed) > len(cells)
    return most_are_bracketed and any(map(_LIKE_BRACKETED_LIST.fullmatch, cells))


def _are_plain_ids(cells: list[str]) -> bool:
    return all(re.fullmatch(_PLAIN_IDS, cell) for cell in cells)


def _first_mark(cells: list[str]) -> str | None:
    for mark in _MARKS:
        if any(mark in cell for cell in cells):
            return mark
    return None


def _split_cells(batch: Batch, separators: list[str | None], report: Report) -> Batch:
    """Turn the text of each column that has a separator into lists."""
    arrays = []
    for array, separator in zip(batch.arrays, separators, strict=True):
        if separator is None:
            arrays.append(array)
        elif separator == _BRACKETS:
            arrays.append(_split_bracketed(array, batch.lines, report))
        else:
            arrays.append(_split_at(array, separator))
    return Batch(batch.lines, arrays)


def _split_at(cells: pa.Array, separator: str) -> pa.Array:
    # Arrow trims single characters, so a longer separator is left at the ends of a cell.
    padding = f" {separator}" if len(separator) == 1 else " "
    cells = pc.utf8_trim(cells.fill_null(""), padding)
    # An empty cell becomes null, since Arrow would split it into one empty entry.
    null = pa.scalar(value=None, type=pa.string())
    cells = pc.if_else(pc.equal(cells, ""), null, cells)
    if separator == " ":
        return pc.utf8_split_whitespace(cells)
    lists = pc.split_pattern(cells, separator)
    return pa.ListArray.from_arrays(lists.offsets, pc.ascii_trim_whitespace(lists.values))


def _split_bracketed(cells: pa.Array, lines: NDArray[np.int64], report: Report) -> pa.Array:
    lists = [_entries(cell or "[]") for cell in cells.to_pylist()]
    is_broken = np.array([entries is None for entries in lists], bool)
    cause = " has a cell that is no plain list, such as [7, 8]. Correct it."
    report.reject(lines[is_broken].tolist(), cause)
    return pa.array(lists, pa.list_(pa.string()))


def _entries(cell: str) -> list[str] | None:
    """Read a list as JSON, Python, NumPy or PostgreSQL writes it. Returns None if it is broken."""
    if not _BRACKETED_LIST.fullmatch(cell):
        return None
    entries = _ENTRY.findall(cell)
    try:
        return [_unquoted(entry) if entry[0] in "'\"" else entry for entry in entries]
    except (ValueError, SyntaxError):
        return None


def _unquoted(entry: str) -> str:
    # Python's parser is slow, so it reads only the entries that have an escape in them.
    text: str = ast.literal_eval(entry) if "\\" in entry else entry[1:-1]
    return text.strip()
