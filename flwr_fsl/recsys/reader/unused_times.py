"""Notices a column that holds times and was passed over, since its name is not a known one."""

import re
from collections.abc import Mapping

from flwr_fsl.recsys.reader.cells import bare_name, is_date, may_be_spreadsheet_date, rough_value
from flwr_fsl.recsys.reader.report import show
from flwr_fsl.recsys.reader.table import Table

# These are the seconds from 1970 to the years 1995 and 2039.
_EARLIEST = 8e8
_LATEST = 2.2e9
_TICKS_PER_SECOND = (1, 1e3, 1e6, 1e9)
_DAY_AS_NUMBER = re.compile(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d")  # 20240213
# Columns with such names may hold long numbers, which are no times.
_NAME_OF_OTHER_NUMBERS = re.compile(r".*(ids?|isbn\d*|ean|phone|number|key|hash|bytes|price)")
_NAME_OF_DAYS = re.compile("dat|day", re.IGNORECASE)
_MOST_COLUMNS = 200


def notes_on_unused_times(table: Table, columns: Mapping[str, int]) -> list[str]:
    """A note for the first unused column that would order the rows better than they are."""
    time = columns.get("time")
    if time is not None and not _are_days(_filled(table, time)):
        return []
    for position in range(min(len(table.sample), _MOST_COLUMNS)):
        name = table.names[position] if table.names else ""
        if position in columns.values() or _NAME_OF_OTHER_NUMBERS.fullmatch(bare_name(name)):
            continue
        cells = _filled(table, position)
        if not cells:
            continue
        are_moments = all(map(_is_moment, cells))
        # Many numbers have the size of a spreadsheet's dates, so the name must agree.
        are_day_counts = _NAME_OF_DAYS.search(name) and all(map(may_be_spreadsheet_date, cells))
        if time is None and (are_moments or are_day_counts):
            return [_note(table, position, "holds times, but the file's order decides")]
        if are_moments and not _are_days(cells):
            return [_note(table, position, "holds finer times, but whole days decide")]
    return []


def _note(table: Table, position: int, finding: str) -> str:
    names = table.names or []
    name = names[position] if names else ""
    shown = show(name) if name else position
    is_easy_to_type = re.fullmatch(r"[A-Za-z]\w*", name) and names.count(name) == 1
    choice = name if is_easy_to_type else position
    return (
        f"Column {shown} {finding} which of a user's items is the last. If it says when each "
        f"interaction happened, set data.time_column={choice}."
    )


def _filled(table: Table, position: int) -> list[str]:
    return [cell for cell in table.first_values(position) if cell]


def _are_days(cells: list[str]) -> bool:
    """Whether the cells are dates without a time of day."""
    return all(
        _DAY_AS_NUMBER.fullmatch(cell) or (is_date(cell) and ":" not in cell) for cell in cells
    )


def _is_moment(cell: str) -> bool:
    if is_date(cell) or _DAY_AS_NUMBER.fullmatch(cell):
        return True
    value = rough_value(cell)
    return any(_EARLIEST <= value / ticks <= _LATEST for ticks in _TICKS_PER_SECOND)
