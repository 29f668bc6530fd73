"""Reads text in which each line is a user and then that user's items."""

import re
from array import array as compact
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.columns import is_column_name
from flwr_fsl.recsys.reader.layout import DELIMITERS, delimiter_name, stated_delimiter
from flwr_fsl.recsys.reader.records import Record, Records, long_fields, sample_records, single
from flwr_fsl.recsys.reader.source import GUESSED, Source
from flwr_fsl.recsys.reader.table import LISTS_HINT, Batch, Table, show, show_lines

_SAMPLE = 5000
_MOST_TITLES = 5
_DIGIT = re.compile(r"\d")
_WHOLE = r"[0-9]+"
_CODE = r"[A-Za-z][A-Za-z_-]*[0-9][A-Za-z0-9_-]*"  # u17, item_5, B00004
_PART = r"[^\s,;|:\d]*\d[^\s,;|:]*"  # It matches in one way only, so `re` does not backtrack far.
_SEVERAL = rf"{_PART}([\s,;|:]+{_PART})+"  # 7 8 9, or 7:4.5


class Lists:
    """A text file seen as lists. Its top decides the delimiter and what is skipped."""

    def __init__(
        self, source: Source, encoding: str, delimiter: str | None, header: bool | None
    ) -> None:
        self._source, self._encoding = source, encoding
        text = next(source.blocks(encoding), "")
        self._stated = stated_delimiter(text, delimiter)
        self._delimiter = self._stated or _delimiter(text)
        with long_fields():
            records = sample_records(*self._single(text), _SAMPLE)
        records = [(line, _trimmed(row)) for line, row in records]
        start = _titles([row for _, row in records])
        # A header among the titles counts, or data.header=true would skip a user as well.
        top = enumerate(records[: start + 1])
        named = next((i for i, (_, row) in top if is_column_name(row[0])), None)
        if header and named is None and records:
            named = start - 1 if start and not _is_comment(records[start - 1][1]) else start
        self._header: Record | None = None
        if header is not False and named is not None and named < len(records):
            self._header, start = records[named], max(start, named + 1)
        self._titles = [record for record in records[:start] if record is not self._header]
        self._rows = records[start:]

    def are_clear(self) -> bool:
        """Whether the top of the file could not as well be a table with broken lines."""
        rows = [row for _, row in self._rows if len(row) > 1]
        lengths = Counter(map(len, rows))
        return (
            self._header is None
            and len(lengths) >= 3
            and 2 * max(lengths.values()) <= len(rows)
            # Up to four fields may be a table in which ratings and times are optional.
            and 3 * sum(len(row) > 4 for row in rows) >= len(rows)
            # Training, validation and test files may have been joined.
            and max(Counter(row[0] for row in rows).values()) <= 3
            # Some sets, such as CiteULike, start each line with a count and name no user.
            and not all(row[0] == str(len(row) - 1) for row in rows)
            and all(self._forms())
            and not _has_ratings_or_times([[r[i] for r in rows if i < len(r)] for i in (1, 2, 3)])
        )

    def open(self, detected: bool, guessed: bool, notes: list[str]) -> Table:
        if not self._rows:
            raise InputError("the file has no rows.")
        top = f"a header on line {self._header[0]}" if self._header else "no header"
        name = delimiter_name(self._delimiter)
        notes.append(f"The file is {self._encoding} text with the delimiter {name!r} and {top}.")
        if guessed:
            notes.append(GUESSED.format(self._encoding))
        why = "as the lines differ in length (data.layout)" if detected else "as data.layout says"
        notes.append(
            f"Each line was read as a user and then that user's items, {why}. "
            "Each item makes one row, in file order, with no rating or time."
        )
        if self._titles:
            first = show(self._delimiter.join(filter(None, self._titles[0][1])))
            notes.append(f"Skipped the title {first}: {show_lines([n for n, _ in self._titles])}.")
        return Table(
            names=None,
            sample=[],
            batches=partial(self._batches, detected, notes),
            where_names=f"line {self._rows[0][0]}",
            guessed_encoding=self._encoding if guessed else None,
        )

    def _single(self, text: str) -> tuple[str, str]:
        if self._delimiter == " ":
            text = text.replace("\t", " ").replace("\xa0", " ")
        return single(text, self._delimiter)

    def _forms(self) -> list[str | None]:
        """The pattern that the sample's users all fit, and the one that its items all fit."""
        users = {row[0] for _, row in self._rows}
        items = {item for _, row in self._rows for item in row[1:]}
        return [
            next(
                (form for form in (_WHOLE, _CODE) if all(map(re.compile(form).fullmatch, ids))),
                None,
            )
            for ids in (users, items)
        ]

    def _batches(self, detected: bool, notes: list[str], _: Sequence[int]) -> Iterator[Batch]:
        forms = self._forms() if detected else [None, None]
        blocks = (self._single(block)[0] for block in self._source.blocks(self._encoding))
        line, header = self._rows[0][0], self._header and self._header[1]
        empty, alone, repeats = compact("q"), compact("q"), compact("q")
        for index, block in enumerate(blocks):
            if index == 0:
                block = block.split("\n", line - 1)[-1]
            records = Records(block, blocks, self._single("")[1], line)
            lines: list[int] = []
            counts: list[int] = []
            users: list[str] = []
            items: list[str] = []
            with long_fields():
                for number, fields in records:
                    row = _trimmed(fields)
                    if len(row) < 2 or row == header:
                        (repeats if row == header else alone if row else empty).append(number)
                    if row and row != header:
                        lines.append(number)
                        counts.append(len(row) - 1)
                        users.append(row[0])
                        items += row[1:]
            line = records.line
            owners = np.repeat(np.arange(len(lines)), counts)
            numbers = np.array(lines, np.int64)
            user_ids, item_ids = pa.array(users, pa.string()), pa.array(items, pa.string())
            self._check("user", user_ids, numbers, forms[0])
            self._check("item", item_ids, numbers[owners], forms[1])
            yield numbers[owners], [user_ids.take(owners), item_ids]
        for found, what in (
            (empty, "Skipped empty rows"),
            (repeats, "Skipped repeats of the header"),
            (alone, "Skipped lines with a user and no items"),
        ):
            if found:
                notes.append(f"{what}: {show_lines(found)}.")

    def _check(self, role: str, ids: pa.Array, lines: NDArray[np.int64], form: str | None) -> None:
        """With no width to hold a line to, only its ids can show that it is broken."""
        if form:
            bad = pc.invert(pc.match_substring_regex(ids, f"^{form}$"))
            cause = f"is unlike those above it. Correct the line. {LISTS_HINT}"
        elif not self._stated:
            bad = pc.match_substring_regex(ids, f"^{_SEVERAL}$")
            cause = (
                "looks like several values. Use one delimiter and list only ids, "
                "or set data.delimiter to say what separates them."
            )
        else:
            return
        if (at := pc.index(bad, True).as_py()) >= 0:
            raise InputError(f"line {lines[at]}: the {role} id {show(ids[at].as_py())} {cause}")


def note_if_like_lists(table: Table, notes: list[str]) -> None:
    """Lists of one length, or held in one field, pass for a table. Say so where that may be."""
    if table.delimiter is None or len(table.sample) < 2:
        return
    users, *others = table.sample
    if len(users) < 2 or len(users) > 3 * len(set(users)):
        return
    if len(others) == 1:
        like = 2 * sum(bool(re.fullmatch(_SEVERAL, cell)) for cell in others[0]) > len(users)
    else:
        like = table.names is None and not _has_ratings_or_times(others)
        like = like and any(
            all(re.fullmatch(form, cell) for column in others for cell in column)
            for form in (_WHOLE, _CODE)
        )
    if like:
        notes.append(f"The file was read as a table, with one item in each line. {LISTS_HINT}")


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
        for pattern in (r"\d|10", r"\d{8,}")
        for column in columns[1:]
    )
