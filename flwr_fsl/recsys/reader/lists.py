"""Reads text in which each line is a user and then that user's items."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, takewhile

import numpy as np
import pyarrow as pa

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.cells import is_column_name
from flwr_fsl.recsys.reader.delimiter import lists_delimiter, stated_delimiter
from flwr_fsl.recsys.reader.layout import Layout
from flwr_fsl.recsys.reader.options import ID_ROLES, Options
from flwr_fsl.recsys.reader.records import BLANKS, Record, Records, sample_records, transposed
from flwr_fsl.recsys.reader.report import EMPTY, NO_ITEMS, REPEATED_HEADER, Report
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import LISTS_HINT, Batch, Column, Table

# Detection goes by this many lines.
_SAMPLE = 5000
_MOST_TITLES = 5
# A line of up to this many fields may be a table's user, item, rating and time.
_WIDEST_TABLE = 4
# Lines of fewer different lengths than this may be a table with an optional field.
_FEWEST_LENGTHS = 3
# A user has several lines if the files for training, validation and testing were joined.
_MOST_LINES_OF_A_USER = 3
# It takes this many values to judge a column by their sizes alone.
_ENOUGH_VALUES = 20

_DIGIT = re.compile(r"\d")
_RATING = r"\d|10"
_TIME = r"\d{8,}"
# These are the two forms of id that lists may have without data.layout being set.
_WHOLE_NUMBER = r"[0-9]+"
_CODE = r"[A-Za-z][A-Za-z_-]*[0-9][A-Za-z0-9_-]*"  # u17, item_5 or B00004
_ONE_VALUE = r"[^\s,;|:\d]*\d[^\s,;|:]*"
_SEVERAL_VALUES = rf"{_ONE_VALUE}([\s,;|:]+{_ONE_VALUE})+"  # 7 8 9, or 7:4.5


class Lists:
    """A text file seen as lists. Its top decides the delimiter and what is skipped.

    Tabs and spaces may be mixed, and empty cells may end a line.

    Lists are `expected` in a test file whose training file has them. Its lines are then lists even
    if they are short or of one length, as those of a test file often are.
    """

    def __init__(
        self, source: Source, options: Options, report: Report, expected: bool = False
    ) -> None:
        self._expected = expected
        self._source = source
        self._options = options
        self._report = report
        self._stated_delimiter = stated_delimiter(source.top, options.delimiter)

    def are_clear(self) -> bool:
        """Whether the top of the file is lists, and could not be a table with broken lines.

        That needs all of the following.

        - No key for tables is set, there is no header, and no user has over three lines.
        - The lines differ in length, unless lists are expected.
        - The users are all whole numbers or all codes, and so are the items. Later lines are held
          to this.
        - The third and fourth fields do not stand out from the second as ratings or times.
        - The first field is not always the number of items.

        Lines that plainly start with a count are refused, since they are neither lists nor a table.
        """
        if not self._options.may_be_lists or self._layout.header is not None:
            return False
        self._refuse_counts()
        rows = [record.fields for record in self._layout.rows if len(record.fields) > 1]
        if not rows or not (self._expected or _differ_in_length(rows)):
            return False
        lines_by_user = Counter(row[0] for row in rows)
        if max(lines_by_user.values()) > _MOST_LINES_OF_A_USER:
            return False
        if _counts_the_rest(rows, position=0):
            return False
        if None in self._forms.values():
            return False
        _, *after_user = transposed(self._layout.rows, _WIDEST_TABLE)
        return not _has_ratings_or_times(after_user)

    def open(self) -> Table:
        """Open the file as a table of two columns, which has one row for each listed item."""
        layout = self._layout
        if not layout.rows:
            raise InputError("the file has no rows.")
        self._refuse_counts()
        if self._options.layout:
            why = "as data.layout says"
        elif self._expected:
            why = "as in the training file"
        else:
            why = "as the lines differ in length (data.layout)"
        self._report.notes += layout.notes(self._source.encoding)
        self._report.notes.append(
            f"Each line was read as a user and then that user's items, {why}. "
            "Each item makes one row, in file order, with no rating or time."
        )
        self._note_counts()
        where_names = f"line {layout.rows[0].line}"
        return Table(
            names=None, sample=[], batches=self._batches, where_names=where_names, from_lists=True
        )

    def _refuse_counts(self) -> None:
        """Some data sets, such as CiteULike, start each line with a count and name no user.

        Read as users, the counts would join all lines of one length.
        """
        rows = [record.fields for record in self._layout.rows]
        lengths = {len(row) for row in rows}
        if _FEWEST_LENGTHS <= len(lengths) < len(rows) and _counts_the_rest(rows, position=0):
            raise InputError(
                "the first field of each line is a count of the items after it, and no line names "
                "a user. Put a user id, such as the line's number, in place of each count."
            )

    def _note_counts(self) -> None:
        """Point out a field that may be a count, where that could also be chance."""
        rows = [record.fields for record in self._layout.rows]
        if len(rows) < _FEWEST_LENGTHS:
            return
        if _counts_the_rest(rows, position=0):
            self._report.notes.append(
                "The first field of each line was read as its user, but equals the number of "
                "items. If it is a count, put a user id in its place."
            )
        elif _counts_the_rest(rows, position=1):
            self._report.notes.append(
                "The second field of each line was read as an item, but equals the number of "
                "items after it. If it is a count, remove it."
            )

    @cached_property
    def _layout(self) -> Layout:
        text = self._source.top
        delimiter = self._stated_delimiter
        if delimiter is None:
            delimiter = lists_delimiter(text, _SAMPLE)
        if delimiter == " ":
            delimiter = BLANKS
        sample = sample_records(text, delimiter, _SAMPLE)
        records = [Record(line, _trimmed(fields)) for line, fields in sample]

        start = _count_titles([record.fields for record in records])
        header = None
        header_position = _find_header(records, start, self._options.header)
        if header_position is not None:
            header = records[header_position]
            start = max(start, header_position + 1)
        titles = [record for record in records[:start] if record is not header]
        return Layout(delimiter, titles, header, records[start:], width=len(ID_ROLES))

    @cached_property
    def _forms(self) -> dict[str, str | None]:
        """The pattern that the sample's users fit, and the one that its items fit, by role."""
        users = set()
        items = set()
        for record in self._layout.rows:
            users.add(record.fields[0])
            items.update(record.fields[1:])
        return {"user": _form_of(users), "item": _form_of(items)}

    def _batches(self, _columns: Sequence[int]) -> Iterator[Batch]:
        layout = self._layout
        records = Records(self._source, layout.delimiter, layout.rows[0].line, self._report)
        for block in records.blocks:
            yield self._read_block(block, records)

    def _read_block(self, block: str, records: Records) -> Batch:
        report = self._report
        header = self._layout.header.fields if self._layout.header else None
        # The first three of these have an entry for each line, and the last one for each item.
        lines: list[int] = []
        users: list[str] = []
        item_counts: list[int] = []
        items: list[str] = []
        for line, fields in records.split(block):
            row = _trimmed(fields)
            if not row:
                report.mark(EMPTY, [line])
            elif row == header:
                report.mark(REPEATED_HEADER, [line])
            else:
                if len(row) == 1:
                    report.mark(NO_ITEMS, [line])
                lines.append(line)
                users.append(row[0])
                item_counts.append(len(row) - 1)
                items += row[1:]

        user_of_each_item = np.repeat(np.arange(len(users)), item_counts)
        user_lines = np.array(lines, np.int32)
        item_lines = user_lines[user_of_each_item]
        user_ids = pa.array(users, pa.string())
        item_ids = pa.array(items, pa.string())
        self._reject_odd_ids(Column("user", user_ids, user_lines, report))
        self._reject_odd_ids(Column("item", item_ids, item_lines, report))
        return Batch(item_lines.astype(np.int64), [user_ids.take(user_of_each_item), item_ids])

    def _reject_odd_ids(self, ids: Column) -> None:
        """Find broken lines by their ids, since lists have no width that a line could break."""
        if self._options.layout is None:
            fits_sample = ids.matches(f"^{self._forms[ids.role]}$")
            hint = LISTS_HINT.removesuffix(".")
            ids.reject(~fits_sample, f"is unlike those above it. Correct the line. {hint}")
        elif not self._stated_delimiter:
            cause = (
                "looks like several values. Use one delimiter and list only ids, "
                "or set data.delimiter to say what separates them"
            )
            ids.reject(ids.matches(f"^{_SEVERAL_VALUES}$"), cause)


def check_if_like_lists(table: Table, most_lines_of_a_user: int, notes: list[str]) -> None:
    """Refuse a table without a header that is probably lists, and note one that may be.

    Lists that all have two items, or all three, split into fields just as a table does. They are
    refused if each user has one line, and the later columns share an id with the first items or
    hold many values that are unlike ratings.
    """
    columns = [cells for cells in table.sample[1:] if any(cells)]
    if len(columns) < 2 or len(columns[0]) < 2 or most_lines_of_a_user > _MOST_LINES_OF_A_USER:
        return
    first_items = set(columns[0])
    later_cells = set(chain.from_iterable(columns[1:])) - {""}
    if _form_of(first_items | later_cells) is None or _has_ratings_or_times(columns):
        return
    unlike_ratings = {cell for cell in later_cells if not re.fullmatch(_RATING, cell)}
    some_are_known_items = not first_items.isdisjoint(unlike_ratings)
    look_like_items = some_are_known_items or len(unlike_ratings) >= _ENOUGH_VALUES
    # A table with one line for each user would be useless, as it leaves no item to hold out.
    if most_lines_of_a_user == 1 and look_like_items:
        raise InputError(
            "the file has no header, one line for each user, and columns that all look like "
            f"items. {LISTS_HINT} If each line has one item, set data.layout=table."
        )
    notes.append(f"The file was read as a table, with one item in each line. {LISTS_HINT}")


def _counts_the_rest(rows: list[list[str]], position: int) -> bool:
    """Whether the field at this position always is the number of fields after it."""
    return all(
        len(row) > position and row[position] == str(len(row[position + 1 :])) for row in rows
    )


def _differ_in_length(rows: list[list[str]]) -> bool:
    """Whether no length has over half of the rows, and a third are longer than a table's."""
    rows_by_length = Counter(len(row) for row in rows)
    if len(rows_by_length) < _FEWEST_LENGTHS:
        return False
    one_length_prevails = 2 * max(rows_by_length.values()) > len(rows)
    long_rows = [row for row in rows if len(row) > _WIDEST_TABLE]
    return not one_length_prevails and 3 * len(long_rows) >= len(rows)


def _form_of(ids: set[str]) -> str | None:
    """The pattern that all these ids fit, if there is one."""
    for form in (_WHOLE_NUMBER, _CODE):
        if all(map(re.compile(form).fullmatch, ids)):
            return form
    return None


def _trimmed(fields: list[str]) -> list[str]:
    """The fields without padding, and without the empty cells that fill up a spreadsheet's line."""
    row = [field.strip() for field in fields]
    while row and not row[-1]:
        row.pop()
    return row


def _find_header(records: list[Record], titles: int, stated: bool | None) -> int | None:
    """The header's position, given the number of titles and the setting data.header.

    The header may be one of the lines that were counted as titles. If those were passed over,
    data.header=true would skip the first user as well.
    """
    if stated is False:
        return None
    for position, record in enumerate(records[: titles + 1]):
        if is_column_name(record.fields[0]):
            return position
    if not stated:
        return None
    last_title = titles - 1
    if titles and not _is_comment(records[last_title].fields):
        return last_title
    return titles if titles < len(records) else None


def _count_titles(rows: list[list[str]]) -> int:
    """Count the comments at the top, and the lines of prose if every user below has a digit."""
    comments = len(list(takewhile(_is_comment, rows)))
    prose = len(list(takewhile(_is_prose, rows[comments : comments + _MOST_TITLES])))
    below = rows[comments + prose :]
    if below and all(_DIGIT.search(row[0]) for row in below):
        return comments + prose
    return comments


def _is_comment(row: list[str]) -> bool:
    if re.match(r"[#%]+( |$)|sep=", row[0]):
        return True
    # A spreadsheet's error in place of the user, such as #N/A, starts a broken line and no comment.
    return row[0].startswith(("#", "%")) and _is_prose(row)


def _is_prose(row: list[str]) -> bool:
    """Whether neither the user nor the items look like ids, which have digits."""
    if len(row) > 1 and all(map(_DIGIT.search, row[1:])):
        return False
    first_word = row[0].partition(" ")[0]
    return not _DIGIT.search(first_word)


def _has_ratings_or_times(columns: list[list[str]]) -> bool:
    """Whether a later column has the size of ratings or times, while the first has not.

    The columns are those after the user's, so the first of them holds items in any layout.
    """
    items, *later_columns = columns
    for pattern in (_RATING, _TIME):
        item_share = _share_fitting(items, pattern)
        for column in later_columns:
            share = _share_fitting(column, pattern)
            if share > 0.5 >= item_share:
                return True
            # In a small catalogue most items have the size of ratings too, but not nearly all.
            if len(column) >= _ENOUGH_VALUES and share > 0.9 > item_share:
                return True
    return False


def _share_fitting(cells: list[str], pattern: str) -> float:
    fitting = [cell for cell in cells if re.fullmatch(pattern, cell)]
    return len(fitting) / max(1, len(cells))
