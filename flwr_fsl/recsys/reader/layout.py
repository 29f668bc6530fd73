"""Finds the delimiter, the title lines and the header from the top of a text file."""

import re
from collections import Counter
from dataclasses import dataclass

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.columns import Choices, is_column_name, is_header, is_value
from flwr_fsl.recsys.reader.foreign import BLOCKS
from flwr_fsl.recsys.reader.options import DELIMITERS, Options, delimiter_name, delimiter_text
from flwr_fsl.recsys.reader.records import BLANKS, Record, sample_records, transposed
from flwr_fsl.recsys.reader.report import show, show_lines
from flwr_fsl.recsys.reader.table import LISTS_HINT, MATRIX_HINT, SAMPLE, Table

# What R, Spark, Polars and others call columns that have no names.
_UNNAMED = re.compile(r"(V|X|Var|_c|col|column|field)[_ ]?\d", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    titles: list[Record]
    header: Record | None
    rows: list[Record]  # The first rows of data.
    width: int  # Without the empty columns that spreadsheets leave on the right.

    def notes(self, encoding: str) -> list[str]:
        delimiter = self.delimiter.replace(BLANKS, " ")
        name = delimiter_name(delimiter)
        top = f"a header on line {self.header[0]}" if self.header else "no header"
        notes = [f"The file is {encoding} text with the delimiter {name!r} and {top}."]
        if self.titles:
            first = show(delimiter.join(filter(None, self.titles[0][1])))
            notes.append(f"Skipped the title {first}: {show_lines([n for n, _ in self.titles])}.")
        return notes


def find_layout(text: str, options: Options, notes: list[str]) -> Layout:
    header, choices = options.header, options.columns
    delimiter = stated_delimiter(text, options.delimiter) or _delimiter(text, choices)
    records = sample_records(text, delimiter, SAMPLE)
    if not records:
        raise InputError("the file has only empty rows.")
    usual = _usual_width(records)[0]
    if not usual:
        raise InputError(
            f"line {records[0][0]} ({show(delimiter.join(records[0][1]))}) does not split into "
            "a user and an item. Set data.delimiter."
        )

    # Skipping such headings as broken lines would lose their ids.
    lone = [re.sub(r"\d+", "0", row[0]) if _filled(row) == 1 else "" for _, row in records]
    if "0" in lone[0] and lone[0] in lone[2:] and not lone[1] and not lone[0].startswith("#"):
        raise InputError(f"the file is {BLOCKS}. {LISTS_HINT}")
    if text.startswith("%%MatrixMarket"):
        start = next((i for i, (_, row) in enumerate(records) if row[0][:1] != "%"), 0)
        if records[start + 1 :]:
            notes.append(
                "The file is Matrix Market, with a row for each user. Its sizes are the header."
            )
            return Layout(delimiter, records[:start], records[start], records[start + 1 :], 3)

    named = next((i for i, (_, row) in enumerate(records) if is_header(row, choices)), None)
    if named is not None and header is not False:
        if header is None and _holds_data(records[:named], usual):
            raise InputError(
                f"line {records[named][0]} is a header, but lines above it look like data. "
                "Move it to the top, or set data.header=true to skip them."
            )
        start, header = named, True
    else:
        start = next((i for i, (_, row) in enumerate(records) if not _is_title(row, usual)), 0)
        if header is None:
            header = _has_header(records[start:], notes)
    rows = records[start + header :]
    if not rows:
        raise InputError(f"line {records[start][0]} is a header with no rows below it.")
    if header:
        width = _filled(records[start][1])
    else:
        width = max((_filled(row) for _, row in rows if len(row) == usual), default=usual)
    return Layout(delimiter, records[:start], records[start] if header else None, rows, width)


def stated_delimiter(text: str, delimiter: str | None) -> str | None:
    """The delimiter that the key or the file states. Refuses text that holds nothing else."""
    if not text.strip(' \t\n,;|"'):
        raise InputError("the file has only empty rows." if text.strip() else "the file is empty.")
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    return delimiter_text(delimiter) if delimiter else declared[1] if declared else None


def refuse_size_line(table: Table, rows: int) -> None:
    """Sparse matrices start with the numbers of users, items and entries."""
    tops = [column[0] for column in table.sample if column]
    if len(tops) == 3 and tops[2] == str(rows - 1) and rows > 6 and "".join(tops).isdecimal():
        sizes = [[float(cell) for cell in column if cell.isdecimal()] for column in table.sample]
        if all(c and c[0] == max(c) for c in sizes) and tops[2] not in table.sample[2][1:]:
            raise InputError(
                f"{table.where_names} ({show(' '.join(tops))}) could be the size line of a sparse "
                "matrix, as in Matrix Market. Set data.header to true to skip it, or to false."
            )


def _delimiter(text: str, choices: Choices) -> str:
    samples = {d: sample_records(text, d, SAMPLE) for d in DELIMITERS.values()}
    votes = {d: _usual_width(records)[1] for d, records in samples.items()}
    for delimiter, records in samples.items():
        if delimiter != " " and any(is_header(row, choices) for _, row in records[:50]):
            return delimiter
    # Spaces occur in titles, dates and ids, so they count only where little else does.
    spaces, most = votes.pop(" "), max(votes.values())
    if 2 * most < spaces or not most:
        return " "
    first, *others = (d for d in votes if votes[d] >= 0.6 * most)
    if first in ("::", "\t"):
        return first
    cells = [cell for _, row in samples[first] for cell in row]
    for other in others:
        # Commas that are decimal marks or part of dates are no rival.
        if sum(other in cell and not is_value(cell) for cell in cells) >= 0.6 * most:
            raise InputError(
                f"line {samples[first][0][0]} and those below split at both {first!r} and "
                f"{other!r}. Set data.delimiter to semicolon, pipe or comma."
            )
    return first


def _usual_width(records: list[Record]) -> tuple[int, int]:
    """The commonest number of fields above one, and how many records have it."""
    widths = Counter(len(row) for _, row in records if len(row) > 1)
    return widths.most_common(1)[0] if widths else (0, 0)


def _filled(row: list[str]) -> int:
    return max(i for i, cell in enumerate(row, 1) if cell)


def _holds_data(records: list[Record], usual: int) -> bool:
    full = [row for _, row in records if len(row) == usual and all(row)]
    return len(full) > 3 or any(is_value(cell) for row in full for cell in row)


def _is_title(row: list[str], usual: int) -> bool:
    """Tell prose from a broken first row, which must be refused and not skipped."""
    if len(row) == usual and sum(map(bool, row)) > 1:
        return row[0] == "#" or row[0].startswith("# ")
    return row[0].startswith(("#", "%")) or not (
        is_value(row[0]) or (len(row) > 1 and is_value(row[1]) and " " not in row[0])
    )


def _has_header(records: list[Record], notes: list[str]) -> bool:
    """Decide on a first row that does not name a user and an item column."""
    line, first = records[0]
    first = first[: _filled(first)]
    below = transposed(records[1:], len(first))
    if len(first) > 1 and first == [str(i) for i in range(len(first))]:
        # Either data, or the column numbers that a data frame writes.
        fits = [r"0", r"\d+", r"\d"]
        if len(first) < 4 and all(
            any(re.fullmatch(fit, cell) for cell in column)
            for fit, column in zip(fits, below, strict=False)
        ):
            notes.append(
                f"Line {line} was read as data. If it numbers columns, set data.header=true."
            )
            return False
    elif not first[0] and all(first[1:]) and all(below[0]) and any(map(is_value, first)):
        pass  # A data frame leaves the cell above its index empty.
    elif any(map(is_value, first)):
        # A matrix has the ids of its items beside the name of its first column.
        return is_column_name(first[0]) and all(map(is_value, below[0] or [""]))
    elif all(map(_UNNAMED.fullmatch, first)) and first[0] not in below[0]:
        return True
    else:
        if any(cell and cell in column for cell, column in zip(first, below, strict=True)):
            return False
        if any(map(is_column_name, first)) or any(c and all(map(is_value, c)) for c in below):
            return True
        if any(re.search(r"\d", cell) for cell in first):
            return False
    hint = MATRIX_HINT if not first[0] else LISTS_HINT
    raise InputError(
        f"line {line} ({show(', '.join(first))}) could be a header or an interaction. "
        "Set data.header to true or false." + f" {hint}" * (len(first) > 2)
    )
