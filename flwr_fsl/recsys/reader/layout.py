"""Finds the title lines, the header and the width of a table from the top of a text file."""

import re
from dataclasses import dataclass

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.cells import is_column_name, is_header, is_value
from flwr_fsl.recsys.reader.delimiter import stated_delimiter, table_delimiter
from flwr_fsl.recsys.reader.foreign import BLOCKS
from flwr_fsl.recsys.reader.options import ID_ROLES, Choices, Options, delimiter_name
from flwr_fsl.recsys.reader.records import BLANKS, Record, sample_records, transposed, usual_width
from flwr_fsl.recsys.reader.report import show, show_lines
from flwr_fsl.recsys.reader.table import LISTS_HINT, MATRIX_HINT, MATRIX_SIZES, SAMPLE, Table

# R, Spark, Polars and others give such names to columns that have none.
_PLACEHOLDER_NAME = re.compile(r"(V|X|Var|_c|col|column|field)[_ ]?\d", re.IGNORECASE)
# If the row 0,1,2 is data, its columns should have more such values: user 0, an item and a rating.
_LIKE_FIRST_ROW = (r"0", r"\d+", r"\d")
# More full rows than this above a header are data, even if they hold only words.
_MOST_FULL_TITLES = 3
# In a file with fewer rows than this, the first row may look like a size line by chance.
_FEWEST_MATRIX_ROWS = 7


@dataclass(frozen=True)
class Layout:
    """How a text file is laid out.

    Attributes:
        titles: The records at the top that are skipped.
        rows: The first rows of data.
        width: The number of columns, without the empty ones that spreadsheets leave on the right.
    """

    delimiter: str
    titles: list[Record]
    header: Record | None
    rows: list[Record]
    width: int

    def notes(self, encoding: str) -> list[str]:
        delimiter = self.delimiter.replace(BLANKS, " ")
        name = delimiter_name(delimiter)
        header = f"a header on line {self.header.line}" if self.header else "no header"
        notes = [f"The file is {encoding} text with the delimiter {name!r} and {header}."]
        if self.titles:
            first_title = delimiter.join(cell for cell in self.titles[0].fields if cell)
            lines = [title.line for title in self.titles]
            notes.append(f"Skipped the title {show(first_title)}: {show_lines(lines)}.")
        return notes


def find_layout(text: str, options: Options, notes: list[str]) -> Layout:
    """Find a table's layout from the top of its text. What would be a guess is refused."""
    delimiter = stated_delimiter(text, options.delimiter)
    if delimiter is None:
        delimiter = table_delimiter(text, options.columns)
    records = sample_records(text, delimiter, SAMPLE)
    if not records:
        raise InputError("the file has only empty rows.")
    usual = usual_width(records).fields
    if not usual:
        remedy = "Set" if options.delimiter is None else "Correct or unset"
        raise InputError(
            f"line {records[0].line} ({show(delimiter.join(records[0].fields))}) does not split "
            f"into a user and an item. {remedy} data.delimiter."
        )
    _refuse_blocks(records)
    if text.startswith("%%MatrixMarket"):
        layout = _matrix_market_layout(records, delimiter, notes)
        if layout is not None:
            return layout

    start, has_header = _find_start(records, usual, options, notes)
    titles = records[:start]
    if not has_header:
        rows = records[start:]
        widths = [_filled_width(row.fields) for row in rows if len(row.fields) == usual]
        return Layout(delimiter, titles, header=None, rows=rows, width=max(widths, default=usual))
    header, *rows = records[start:]
    if not rows:
        raise InputError(f"line {header.line} is a header with no rows below it.")
    return Layout(delimiter, titles, header, rows, _filled_width(header.fields))


def refuse_size_line(table: Table, rows: int) -> None:
    """Refuse a first row that may be a sparse matrix's numbers of users, items and entries."""
    first_row = [column[0] for column in table.sample if column]
    if len(first_row) != MATRIX_SIZES or rows < _FEWEST_MATRIX_ROWS:
        return
    _, _, entries = first_row
    if not "".join(first_row).isdecimal() or entries != str(rows - 1):
        return
    # A size is the largest number in its column, and the count of entries is not also a rating.
    later_ratings = table.sample[2][1:]
    if all(map(_starts_with_largest, table.sample)) and entries not in later_ratings:
        raise InputError(
            f"{table.where_names} ({show(' '.join(first_row))}) could be the size line of a sparse "
            "matrix, as in Matrix Market. Set data.header to true to skip it, or to false."
        )


def _starts_with_largest(column: list[str]) -> bool:
    numbers = [float(cell) for cell in column if cell.isdecimal()]
    return len(numbers) > 0 and numbers[0] == max(numbers)


def _refuse_blocks(records: list[Record]) -> None:
    """Refuse a file in blocks, each under a heading such as `Movie 17`.

    Skipping such headings as titles or broken lines would lose the ids that they hold.
    """
    forms = [_heading_form(record.fields) for record in records]
    first = forms[0]
    has_id = "0" in first and not first.startswith("#")
    if has_id and first in forms[2:] and not forms[1]:
        raise InputError(f"the file is {BLOCKS}. {LISTS_HINT}")


def _heading_form(row: list[str]) -> str:
    """The one cell of a row, with 0 in place of each number. A row with more cells gives ""."""
    if _filled_width(row) > 1:
        return ""
    return re.sub(r"\d+", "0", row[0])


def _matrix_market_layout(records: list[Record], delimiter: str, notes: list[str]) -> Layout | None:
    """Take the comments as titles and the size line as the header. None if no rows follow."""
    uncommented = (i for i, record in enumerate(records) if not record.fields[0].startswith("%"))
    start = next(uncommented, 0)
    size_line, *rows = records[start:]
    if not rows:
        return None
    notes.append("The file is Matrix Market, with a row for each user. Its sizes are the header.")
    return Layout(delimiter, records[:start], size_line, rows, width=MATRIX_SIZES)


def _find_start(
    records: list[Record], usual: int, options: Options, notes: list[str]
) -> tuple[int, bool]:
    """The position of the first record below the titles, and whether that record is a header.

    `usual` is the number of fields that most records have.
    """
    named = _first_naming_ids(records, options.columns)
    if named is not None and options.header is not False:
        if options.header is None and _holds_data(records[:named], usual):
            raise InputError(
                f"line {records[named].line} is a header, but lines above it look like data. "
                "Move it to the top, or set data.header=true to skip them."
            )
        return named, True
    not_titles = (i for i, record in enumerate(records) if not _is_title(record.fields, usual))
    start = next(not_titles, 0)
    if options.header is not None:
        return start, options.header
    return start, _starts_with_header(records[start:], notes)


def _first_naming_ids(records: list[Record], choices: Choices) -> int | None:
    """The position of the first record that names a user column and an item column."""
    for position, record in enumerate(records):
        if is_header(record.fields, choices):
            return position
    return None


def _filled_width(row: list[str]) -> int:
    """The number of cells up to the last that is not empty. The row must have such a cell."""
    return max(count for count, cell in enumerate(row, start=1) if cell)


def _holds_data(records: list[Record], usual: int) -> bool:
    """Whether the records above a header look like rows of the table, and not like titles."""
    full_rows = [row for _, row in records if len(row) == usual and all(row)]
    if len(full_rows) > _MOST_FULL_TITLES:
        return True
    return any(_has_value(row) for row in full_rows)


def _has_value(row: list[str]) -> bool:
    return any(is_value(cell) for cell in row)


def _is_title(row: list[str], usual: int) -> bool:
    """Tell prose from a broken first row, which must be refused and not skipped."""
    first = row[0]
    filled = [cell for cell in row if cell]
    if len(row) == usual and len(filled) > 1:
        # This has the form of a row, and an id such as #17 may start with the comment sign.
        return first == "#" or first.startswith("# ")
    if first.startswith(("#", "%")):
        return True
    if is_value(first):
        return False
    is_id_and_value = len(row) > 1 and " " not in first and is_value(row[1])
    return not is_id_and_value


def _starts_with_header(records: list[Record], notes: list[str]) -> bool:
    """Decide on a first row that does not name a user and an item column, or refuse it."""
    line, fields = records[0]
    first = fields[: _filled_width(fields)]
    below = transposed(records[1:], len(first))

    counts_from_zero = len(first) > 1 and first == [str(i) for i in range(len(first))]
    # A data frame leaves the cell above its index empty.
    is_above_index = not first[0] and all(first[1:]) and all(below[0])
    if counts_from_zero:
        # This is either data, or the column numbers that a data frame writes.
        if _has_more_rows_like_first(below):
            notes.append(
                f"Line {line} was read as data. If it numbers columns, set data.header=true."
            )
            return False
    elif not _has_value(first):
        verdict = _are_words_a_header(first, below)
        if verdict is not None:
            return verdict
    elif not is_above_index:
        # A row with a value is data, unless it heads a matrix. There, the ids of the items stand
        # beside the name of the first column.
        return is_column_name(first[0]) and _are_all_values(below[0])
    raise _header_or_interaction(line, first)


def _has_more_rows_like_first(below: list[list[str]]) -> bool:
    """Whether the columns below a first row of 0,1 or 0,1,2 hold more values like those."""
    if len(below) > len(_LIKE_FIRST_ROW):
        return False
    for pattern, column in zip(_LIKE_FIRST_ROW, below, strict=False):
        if not any(re.fullmatch(pattern, cell) for cell in column):
            return False
    return True


def _are_words_a_header(first: list[str], below: list[list[str]]) -> bool | None:
    """Whether a first row without numbers or dates is a header, or None if nothing tells."""
    if all(map(_PLACEHOLDER_NAME.fullmatch, first)) and first[0] not in below[0]:
        return True
    # An id comes again further down its column, and a name does not.
    for cell, column in zip(first, below, strict=True):
        if cell and cell in column:
            return False
    if any(map(is_column_name, first)) or any(map(_are_all_values, below)):
        return True
    # Ids such as u17 have digits, and names seldom do.
    if any(re.search(r"\d", cell) for cell in first):
        return False
    return None


def _are_all_values(column: list[str]) -> bool:
    return len(column) > 0 and all(map(is_value, column))


def _header_or_interaction(line: int, first: list[str]) -> InputError:
    message = (
        f"line {line} ({show(', '.join(first))}) could be a header or an interaction. "
        "Set data.header to true or false."
    )
    if len(first) > len(ID_ROLES):
        hint = LISTS_HINT if first[0] else MATRIX_HINT
        message += f" {hint}"
    return InputError(message)
