"""Finds the delimiter, the title lines and the header from the top of a text file."""

import re
from collections import Counter
from dataclasses import dataclass

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.columns import Choices, is_column_name, is_header, is_value
from flwr_fsl.recsys.reader.records import Record, sample_records
from flwr_fsl.recsys.reader.table import LISTS_HINT, show

DELIMITERS = {"::": "::", "tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_SAMPLE = 500


@dataclass(frozen=True)
class Layout:
    delimiter: str
    titles: list[Record]
    header: Record | None
    rows: list[Record]  # The first rows of data.
    width: int  # Without the empty columns that spreadsheets leave on the right.


def find_layout(text: str, delimiter: str | None, header: bool | None, choices: Choices) -> Layout:
    delimiter = stated_delimiter(text, delimiter) or _delimiter(text, choices)
    records = sample_records(text, delimiter, _SAMPLE)
    if not records:
        raise InputError("the file has only empty rows.")
    usual = _usual_width(records)[0]
    if not usual:
        raise InputError(
            f"line {records[0][0]} ({show(delimiter.join(records[0][1]))}) does not split into "
            "a user and an item. Set data.delimiter."
        )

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
            header = _has_header(records[start:])
    rows = records[start + header :]
    if not rows:
        raise InputError(f"line {records[start][0]} is a header with no rows below it.")
    if header:
        width = _filled(records[start][1])
    else:
        width = max((_filled(row) for _, row in rows if len(row) == usual), default=usual)
    return Layout(delimiter, records[:start], records[start] if header else None, rows, width)


def stated_delimiter(text: str, delimiter: str | None) -> str | None:
    """The delimiter that the setting or the file states. Refuses text that none can split."""
    if not text.strip(' \t\n,;|"'):
        raise InputError("the file has only empty rows." if text.strip() else "the file is empty.")
    if re.match(r'\s*(\[\s*)?\{\s*"|\s*<(\?xml|!doctype|html)', text, re.IGNORECASE):
        raise InputError("line 1 starts JSON, XML or HTML. Convert the file to CSV or Parquet.")
    if delimiter is not None:
        delimiter = DELIMITERS.get(delimiter.lower(), delimiter.replace("\\t", "\t"))
        if not delimiter or set(delimiter) & set('"\r\n'):
            raise InputError("data.delimiter cannot be empty or hold a quote or a line end.")
    elif declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        delimiter = declared[1]
    return delimiter


def delimiter_name(delimiter: str) -> str:
    return next((name for name, d in DELIMITERS.items() if d == delimiter), delimiter)


def _delimiter(text: str, choices: Choices) -> str:
    samples = {d: sample_records(text, d, _SAMPLE) for d in DELIMITERS.values()}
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


def _has_header(records: list[Record]) -> bool:
    """Decide on a first row that does not name a user and an item column."""
    (line, first), rest = records[0], [row for _, row in records[1:]]
    if len(first) > 3 and first == [str(i) for i in range(len(first))]:
        pass  # Either data, or the column numbers that a data frame writes.
    elif any(map(is_value, first)):
        return False
    else:
        below = [[row[i] for row in rest if i < len(row)] for i in range(len(first))]
        if any(cell and cell in column for cell, column in zip(first, below, strict=True)):
            return False
        if any(map(is_column_name, first)) or any(c and all(map(is_value, c)) for c in below):
            return True
        if any(re.search(r"\d", cell) for cell in first):
            return False
    raise InputError(
        f"line {line} ({show(', '.join(first))}) could be a header or an interaction. "
        "Set data.header to true or false." + f" {LISTS_HINT}" * (len(first) > 2)
    )
