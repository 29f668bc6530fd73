"""Turns a table whose item column holds lists into one row for each item."""

import ast
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.columns import is_plural
from flwr_fsl.recsys.reader.options import Options, delimiter_text
from flwr_fsl.recsys.reader.report import NO_ITEMS, Report, show
from flwr_fsl.recsys.reader.table import SAMPLE, Batch, Column, Table

_BRACKETS = "\n"  # In place of a separator, which cannot be a line end.
_BRACKETED = re.compile(r"""[\[({][^,]*+,.*[\])}]|\[([-\d\s.]*|['"].*)\]|\{\d*\}""", re.DOTALL)
_ENTRY = re.compile(r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|(?!\.\.\.)[^\s,:'"\[\](){}]++""")
_LIST = re.compile(rf"[\[({{]\s*+(?:(?:{_ENTRY.pattern})\s*+,?\s*+)*+[\])}}]")
_ID = r"(?:[A-Za-z][A-Za-z_-]*)?[0-9][A-Za-z0-9_-]*"
_IDS = rf"{_ID}(?:[ ,;|]+{_ID})*"
_REMEDY = (
    "Set data.item_separator to what separates the items, such as space or comma, "
    "or to none if each cell is one id"
)


def one_item_per_row(
    table: Table, columns: dict[str, int], options: Options, report: Report
) -> Iterator[Batch]:
    """A rating, time or label holds for each item of its row, unless it is a list as well."""
    names = [table.names[i] if table.names else f"column {i}" for i in columns.values()]
    separators: list[str | None] = []
    rows = 0
    for lines, arrays in table.batches(list(columns.values())):
        report.give_up_early(rows := rows + len(lines))
        if not len(lines):
            continue
        if not separators:
            separators = _separators(names, arrays, options)
            if separators[1] or pa.types.is_list(arrays[1].type):
                report.notes.append(
                    f"Each cell of {show(names[1])} was read as a list, with one row for each item."
                )
        arrays = [
            _split(array, separator, lines.tolist(), report) if separator else array
            for array, separator in zip(arrays, separators, strict=True)
        ]
        listed = [pa.types.is_list(array.type) for array in arrays]
        if listed[0] or (any(listed) and not listed[1]):
            name = show(names[listed.index(True)])
            raise InputError(f"column {name} holds lists, not one id, number or date in each row.")
        if not listed[1]:
            yield lines, arrays
            continue
        lengths = [pc.list_value_length(a).fill_null(0) for a in arrays if pa.types.is_list(a.type)]
        counts = np.array(lengths)
        even = (counts == counts[0]).all(axis=0)
        report.reject(lines[~even].tolist(), " has lists of different lengths. Correct it.")
        report.mark(NO_ITEMS, lines[counts[0] == 0].tolist())
        owners = np.repeat(np.flatnonzero(even), counts[0][even])
        pairs = zip(arrays, listed, strict=True)
        yield (
            lines[owners],
            [a.filter(even).flatten() if is_ else a.take(owners) for a, is_ in pairs],
        )


def refuse_unsplit(items: Column) -> None:
    """Lists that nothing marks as such could also be ids that have spaces or commas in them."""
    if not (several := items.matches(r"[ ,;|]")).any():
        return
    # Not 12,0, 1 250 or SW1A 1AA, nor keys that are all made of two parts, such as 3|17.
    several &= ~items.matches(r"^(\d+,0+|\d{1,3}([ ,]\d{3}){1,2}|\d,\d+[eE]\+\d+|\w+ \d[A-Z]+)$")
    parts = pc.count_substring_regex(items.values, "[;|]").to_numpy()
    if parts.min() == parts.max() > 0 or not several.any():
        return
    if items.matches(rf"^[\[({{]?({_IDS})?[\])}}]?$").all():
        refusal = items.refusal(several, f"looks like a list. {_REMEDY}")
        # A rare one is likelier a slip, such as an ISBN that was typed with spaces.
        if items.per_row(several).mean() >= 0.01:
            raise refusal
        items.report.notes.append(f"Each item cell was read as one id, but see {refusal}")


def _separators(names: list[str], arrays: list[pa.Array], options: Options) -> list[str | None]:
    """How to split each column, going by the key, a RecBole type, brackets or a plural name."""
    stated = options.item_separator and delimiter_text(options.item_separator)
    found: list[str | None] = [None] * len(arrays)
    if stated and stated.lower() == "none":
        return found
    for i in range(1, len(arrays)):
        if not pa.types.is_string(arrays[i].type):
            continue
        cells = [cell for cell in arrays[i][:SAMPLE].to_pylist() if cell]
        inner = next((mark for mark in ",;| " if any(mark in cell for cell in cells)), None)
        bracketed = sum(cell[0] in "[({" for cell in cells)
        if 2 * bracketed > len(cells) and any(map(_BRACKETED.fullmatch, cells)):
            found[i] = _BRACKETS
        elif names[i].endswith((":token_seq", ":float_seq")) or (i == 1 and stated):
            plain = all(re.fullmatch(_IDS, cell) for cell in cells)
            found[i] = stated or (inner if plain and inner else " ")
        elif i == 1 and inner and options.item_column is None and is_plural(names[i]):
            if not all(re.fullmatch(_IDS, cell) for cell in cells):
                raise InputError(f"column {show(names[i])} may hold lists. {_REMEDY}.")
            found[i] = inner
    return found


def _split(cells: pa.Array, separator: str, lines: list[int], report: Report) -> pa.Array:
    if separator == _BRACKETS:
        rows = [_entries(cell or "[]") for cell in cells.to_pylist()]
        bad = [line for line, row in zip(lines, rows, strict=True) if row is None]
        report.reject(bad, " has a cell that is no plain list, such as [7, 8]. Correct it.")
        return pa.array(rows, pa.list_(pa.string()))
    cells = pc.utf8_trim(cells.fill_null(""), " " + separator * (len(separator) == 1))
    cells = pc.if_else(pc.equal(cells, ""), None, cells)
    if separator == " ":
        return pc.utf8_split_whitespace(cells)
    lists = pc.split_pattern(cells, separator)
    return pa.ListArray.from_arrays(lists.offsets, pc.ascii_trim_whitespace(lists.values))


def _entries(cell: str) -> list[str] | None:
    """Read a list as JSON, Python, NumPy or PostgreSQL writes it."""
    if _LIST.fullmatch(cell):
        with suppress(ValueError, SyntaxError):
            return [
                (ast.literal_eval(e) if "\\" in e else e[1:-1]).strip() if e[0] in "'\"" else e
                for e in _ENTRY.findall(cell)
            ]
    return None
