"""Reads text in which each line is a user and then that user's items."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import takewhile

import numpy as np
import pyarrow as pa

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.columns import is_column_name
from flwr_fsl.recsys.reader.layout import Layout, stated_delimiter
from flwr_fsl.recsys.reader.options import DELIMITERS, Options
from flwr_fsl.recsys.reader.records import BLANKS, Records, sample_records, transposed
from flwr_fsl.recsys.reader.report import EMPTY, NO_ITEMS, REPEATED_HEADER, Report
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import LISTS_HINT, Batch, Column, Table

_SAMPLE = 5000
_MOST_TITLES = 5
_DIGIT = re.compile(r"\d")
_RATING = r"\d|10"
_WHOLE = r"[0-9]+"
_CODE = r"[A-Za-z][A-Za-z_-]*[0-9][A-Za-z0-9_-]*"  # u17, item_5, B00004
_PART = r"[^\s,;|:\d]*\d[^\s,;|:]*"
_SEVERAL = rf"{_PART}([\s,;|:]+{_PART})+"  # 7 8 9, or 7:4.5


class Lists:
    """A text file seen as lists. Its top decides the delimiter and what is skipped."""

    def __init__(self, source: Source, options: Options, report: Report) -> None:
        self._source, self._options, self._report = source, options, report
        self._stated = stated_delimiter(source.top, options.delimiter)

    @cached_property
    def _layout(self) -> Layout:
        text, header = self._source.top, self._options.header
        delimiter = self._stated or _delimiter(text)
        delimiter = BLANKS if delimiter == " " else delimiter
        records = [(line, _trimmed(row)) for line, row in sample_records(text, delimiter, _SAMPLE)]
        start = _titles([row for _, row in records])
        # A header among the titles counts, or data.header=true would skip a user as well.
        top = enumerate(records[: start + 1])
        named = next((i for i, (_, row) in top if is_column_name(row[0])), None)
        if header and named is None and records:
            named = start - 1 if start and not _is_comment(records[start - 1][1]) else start
        names = None
        if header is not False and named is not None and named < len(records):
            names, start = records[named], max(start, named + 1)
        titles = [record for record in records[:start] if record is not names]
        return Layout(delimiter, titles, names, records[start:], 2)

    def are_clear(self) -> bool:
        """Whether the top of the file could not as well be a table with broken lines."""
        if not self._options.may_be_lists:
            return False
        rows = [row for _, row in self._layout.rows if len(row) > 1]
        lengths = Counter(map(len, rows))
        return (
            self._layout.header is None
            and len(lengths) >= 3
            and 2 * max(lengths.values()) <= len(rows)
            # Up to four fields may be a table in which ratings and times are optional.
            and 3 * sum(len(row) > 4 for row in rows) >= len(rows)
            # Training, validation and test files may have been joined.
            and max(Counter(row[0] for row in rows).values()) <= 3
            # Some sets, such as CiteULike, start each line with a count and name no user.
            and not all(row[0] == str(len(row) - 1) for row in rows)
            and all(self._forms)
            and not _has_ratings_or_times(transposed(self._layout.rows, 4)[1:])
        )

    def open(self) -> Table:
        if not self._layout.rows:
            raise InputError("the file has no rows.")
        stated = self._options.layout
        why = "as data.layout says" if stated else "as the lines differ in length (data.layout)"
        self._report.notes += self._layout.notes(self._source.encoding)
        self._report.notes.append(
            f"Each line was read as a user and then that user's items, {why}. "
            "Each item makes one row, in file order, with no rating or time."
        )
        return Table(None, [], self._batches, f"line {self._layout.rows[0][0]}")

    @cached_property
    def _forms(self) -> list[str | None]:
        """That of the sample's users, and that of its items."""
        rows = [row for _, row in self._layout.rows]
        return [_form({row[0] for row in rows}), _form({item for row in rows for item in row[1:]})]

    def _batches(self, _: Sequence[int]) -> Iterator[Batch]:
        layout, report = self._layout, self._report
        header = layout.header and layout.header[1]
        records = Records(self._source, layout.delimiter, layout.rows[0][0], report)
        for block in records.blocks:
            lines: list[int] = []
            counts: list[int] = []
            users: list[str] = []
            items: list[str] = []
            for line, fields in records.split(block):
                row = _trimmed(fields)
                if len(row) < 2 or row == header:
                    what = REPEATED_HEADER if row == header else NO_ITEMS if row else EMPTY
                    report.mark(what, [line])
                if row and row != header:
                    lines.append(line)
                    counts.append(len(row) - 1)
                    users.append(row[0])
                    items += row[1:]
            owners = np.repeat(np.arange(len(lines)), counts)
            numbers = np.array(lines, np.int32)
            user_ids, item_ids = pa.array(users, pa.string()), pa.array(items, pa.string())
            self._check(Column("user", user_ids, numbers, report))
            self._check(Column("item", item_ids, numbers[owners], report))
            yield numbers[owners].astype(np.int64), [user_ids.take(owners), item_ids]

    def _check(self, ids: Column) -> None:
        """With no width to hold a line to, only its ids can show that it is broken."""
        if self._options.layout is None:
            cause = f"is unlike those above it. Correct the line. {LISTS_HINT[:-1]}"
            ids.reject(~ids.matches(f"^{self._forms[ids.role == 'item']}$"), cause)
        elif not self._stated:
            cause = (
                "looks like several values. Use one delimiter and list only ids, "
                "or set data.delimiter to say what separates them"
            )
            ids.reject(ids.matches(f"^{_SEVERAL}$"), cause)


def check_if_like_lists(table: Table, most_lines_of_a_user: int, notes: list[str]) -> None:
    """Lists that all have two or three items split as a table with no header does."""
    columns = [cells for cells in table.sample[1:] if any(cells)]
    if len(columns) < 2 or len(columns[0]) < 2 or most_lines_of_a_user > 3:
        return
    first, later = set(columns[0]), {cell for cells in columns[1:] for cell in cells if cell}
    if not _form(first | later) or _has_ratings_or_times(columns):
        return
    # With one line for each user, a table would leave no item to hold out.
    unlike_ratings = {cell for cell in later if not re.fullmatch(_RATING, cell)}
    if most_lines_of_a_user == 1 and (first & unlike_ratings or len(unlike_ratings) >= 20):
        raise InputError(
            "the file has no header, one line for each user, and columns that all look like "
            f"items. {LISTS_HINT} If each line has one item, set data.layout=table."
        )
    notes.append(f"The file was read as a table, with one item in each line. {LISTS_HINT}")


def _form(ids: set[str]) -> str | None:
    """The pattern that all these ids fit."""
    return next((f for f in (_WHOLE, _CODE) if all(map(re.compile(f).fullmatch, ids))), None)


def _delimiter(text: str) -> str:
    """Go by the lines that hold a delimiter, since the number of fields says nothing here."""
    lines = [line.strip() for line in text.split("\n", _SAMPLE)[:_SAMPLE]]
    lines = [line for line in lines if not line.startswith(("#", "%"))]
    votes = {d: sum(d in line for line in lines) for d in DELIMITERS.values()}
    spaces = votes.pop(" ")
    best = max(votes, key=votes.__getitem__)
    if not votes[best] or 2 * votes[best] < spaces:
        return " "
    # Between numbers, a space separates as a tab does: `1<tab>7 8 9`.
    numeric = sum(bool(re.fullmatch(r"[\d\s]*", line)) for line in lines)
    mixed = best == "\t" and 2 * numeric > len(lines) and re.search(r"\d +\d", "\n".join(lines[1:]))
    return " " if mixed else best


def _trimmed(fields: list[str]) -> list[str]:
    """Without padding, or the empty cells with which a spreadsheet fills up short lines."""
    row = [field.strip() for field in fields]
    while row and not row[-1]:
        row.pop()
    return row


def _is_comment(row: list[str]) -> bool:
    if re.match(r"[#%]+( |$)|sep=", row[0]):
        return True
    # A spreadsheet error in place of the user, such as #N/A, starts a broken line.
    return row[0].startswith(("#", "%")) and _is_prose(row)


def _is_prose(row: list[str]) -> bool:
    """Whether neither the user nor the items look like ids, which have digits."""
    items = len(row) > 1 and all(map(_DIGIT.search, row[1:]))
    return not items and not _DIGIT.search(row[0].partition(" ")[0])


def _titles(rows: list[list[str]]) -> int:
    """Count the comments at the top, and the lines of words if every user below has a digit."""
    start = len(list(takewhile(_is_comment, rows)))
    end = start + len(list(takewhile(_is_prose, rows[start : start + _MOST_TITLES])))
    return end if rows[end:] and all(_DIGIT.search(row[0]) for row in rows[end:]) else start


def _has_ratings_or_times(columns: list[list[str]]) -> bool:
    """Whether a column after the first item has the size of ratings or times, unlike that item."""

    def share(cells: list[str], pattern: str) -> float:
        return sum(bool(re.fullmatch(pattern, cell)) for cell in cells) / max(1, len(cells))

    return any(
        share(column, pattern) > 0.5 >= share(columns[0], pattern)
        or (len(column) >= 20 and share(column, pattern) > 0.9 > share(columns[0], pattern))
        for pattern in (_RATING, r"\d{8,}")
        for column in columns[1:]
    )
