"""Decides which columns hold the user, the item, the rating, the time and the label."""

import re
import unicodedata
from collections.abc import Mapping

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.report import show
from flwr_fsl.recsys.reader.table import LISTS_HINT, MATRIX_HINT, Table

Choices = Mapping[str, str | int | None]  # The data.<role>_column settings, by role.

# For each role, names in falling order of rank: "movieId" beats "title" if a file has both.
_THINGS = "item|movie|product|book|song|track|artist|business|article|video|game|anime|recipe|news"
_PEOPLE = "user|customer|reviewer|visitor|member|client"
_PLURAL = f"({_THINGS})(s|ids|(id)?(list|seq|sequence))|history|sequence|basket"
_NAMES = {
    "user": ("user(id|idx)?|uid", f"({_PEOPLE})id", f"({_PEOPLE})(name)?"),
    "item": (
        "item(id|idx)?|iid",
        f"({_THINGS})id|asin|isbn|sku",
        _THINGS,
        "parentasin|title",
        _PLURAL,
    ),
    "rating": ("ratings?", f"({_THINGS}|user)rating|score|stars|starrating|overall"),
    "time": (
        "time|timestamp|datetime|ts|unixtime|unixtimestamp|unixreviewtime|date",
        "(event|rating|review)(time|timestamp|date)|(created|rated)at|timestamp(ms|utc)",
    ),
    "label": ("labels?", "(is|has|was)?click(ed)?|clk"),
}
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,' \xa0\u202f]*(e[+-]?\d+)?", re.IGNORECASE)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"([a-z]+day,? |[a-z]{{3}},? )?(\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|\d{{8}}(?=T\d)"
    rf"|\d\d?[-. ]+{_MONTH}[-., ]+\d+|{_MONTH}[. ]+\d\d?,? \d+)([ T,].*)?",
    re.IGNORECASE,
)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, which names and titles do not."""
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell))


def is_column_name(cell: str) -> bool:
    return any(_by_name(role, [cell]) for role in _NAMES)


def is_plural(name: str) -> bool:
    return bool(re.fullmatch(_PLURAL, _key(name)))


def has_names(header: list[str]) -> bool:
    """Whether a header holds more than column numbers or the sizes of a matrix."""
    return not "".join(header).isdecimal()


def is_header(row: list[str], choices: Choices) -> bool:
    """Whether a row names a user column and an item column."""
    # No known name is a number, and a line of a user's items can hold a million of those.
    words = [cell for cell in row if not cell.isdecimal()]
    return len(row) > 1 and all(
        _by_name(role, words)
        or (
            isinstance(name := choices[role], str)
            and not name.isdecimal()
            and _key(name) in map(_key, row)
        )
        for role in ("user", "item")
    )


def choose_columns(table: Table, choices: Choices, notes: list[str]) -> dict[str, int]:
    """Return the position of each role that the file has, with the user and the item first."""
    found: dict[str, int] = {}
    for role, choice in choices.items():
        if choice is None or (role not in ("user", "item") and str(choice).lower() == "none"):
            continue
        position = _chosen(table, role, choice)
        for other in found:
            if found[other] == position:
                raise InputError(f"data.{other}_column and data.{role}_column are the same column.")
        found[role] = position
    open_roles = [role for role, choice in choices.items() if choice is None]
    if table.names is None or (_is_numbered(table.names) and any(table.sample) and not found):
        _detect_by_position(table, open_roles, found)
    else:
        _detect_by_name(table, table.names, open_roles, found)
    found = {role: found[role] for role in _NAMES if role in found}
    taken = ", ".join(f"{role} = {_label(table, i)}" for role, i in found.items())
    absent = "".join(f", no {role}" for role in ("rating", "time") if role not in found)
    notes.append(f"Columns: {taken}{absent}.")
    if unused := [i for i in range(len(table.sample)) if i not in found.values()]:
        notes.append(f"Ignored: {_labels(table, unused)}.")
    return found


def _is_numbered(names: list[str]) -> bool:
    numbers = [name for name in names if name]
    counted = numbers == [str(i) for i in range(len(numbers))]
    return counted or (not has_names(names) and len(numbers) == len(names) == 3)


def _chosen(table: Table, role: str, choice: str | int) -> int:
    names, width = table.names or [], len(table.sample)
    if isinstance(choice, str):
        matches = [i for i, name in enumerate(names) if name == choice]
        matches = matches or [i for i, name in enumerate(names) if _key(name) == _key(choice)]
        if matches:
            return _only(table, role, matches)
    if str(choice).isdecimal() and int(choice) < width:
        return int(choice)
    has = f"has {_labels(table, list(range(width)))}" if names else "has no header (data.header)"
    raise InputError(
        f"data.{role}_column={choice} matches no column. The file {has}, "
        f"and positions run from 0 to {width - 1}."
    )


def _detect_by_name(
    table: Table, names: list[str], roles: list[str], found: dict[str, int]
) -> None:
    for role in roles:
        free = ["" if i in found.values() else name for i, name in enumerate(names)]
        if matches := _by_name(role, free):
            found[role] = _only(table, role, matches)
        elif role in ("user", "item"):
            like_matrix = (role == "item" and len(names) > 3) or not has_names(names)
            raise InputError(
                f"{table.where_names} names no {role} column among "
                f"{_labels(table, list(range(len(names))))}. "
                f"Set data.{role}_column to a name, or to a position from 0."
                + f" {MATRIX_HINT}"
                * like_matrix
            )


def _detect_by_position(table: Table, roles: list[str], found: dict[str, int]) -> None:
    """Follow the MovieLens order (user, item, rating, time) unless the values contradict it."""
    free = [i for i, cells in enumerate(table.sample) if any(cells) and i not in found.values()]
    free = [i for i in free if not table.names or table.names[i]]  # Not a data frame's index.
    wide = len(free) + len(found) > 4
    for role in ("user", "item"):
        if role in roles:
            if wide or not free or (len(free) > 2 and _cannot_be_ids(table.sample[free[0]])):
                raise InputError(
                    f"{table.where_names} is no header, and the columns do not look like user, "
                    "item, rating, time. Set data.user_column and data.item_column (and "
                    f"data.rating_column and data.time_column) to positions from 0. {LISTS_HINT} "
                    + MATRIX_HINT
                )
            found[role] = free.pop(0)
    if wide:
        return
    # Half is enough, so that a broken value is refused later and does not hide its column.
    free = [i for i in free if 2 * sum(map(is_value, table.sample[i])) >= len(table.sample[i])]
    times = [i for i in free if 2 * sum(map(_is_time, table.sample[i])) >= len(table.sample[i])]
    small = [i for i in free if i not in times]
    if "rating" in roles and small:
        # Spreadsheets store dates as days since 1900.
        if all(25_000 < _size(cell) < 60_000 for cell in table.sample[small[0]]):
            raise InputError(
                f"{table.where_names} is no header, and column {small[0]} may hold ratings or "
                f"spreadsheet dates. Set data.rating_column or data.time_column to {small[0]}. "
                + LISTS_HINT
            )
        found["rating"] = small[0]
    if "time" in roles and (late := times or [i for i in small if i == 3 != found.get("rating")]):
        found["time"] = _only(table, "time", late)


def _is_time(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell)) or _size(cell) >= 1e7


def _size(cell: str) -> float:
    """A rough value, enough to tell a rating from a time. Text counts as zero."""
    if re.fullmatch(r"\d{1,3}(\D\d{3}){2,}(\D\d+)?", cell):
        cell = re.sub(r"\D", "", cell)
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0


def _cannot_be_ids(cells: list[str]) -> bool:
    """Dates, or the row numbers that data frames and databases put first."""
    counts = (list(map(str, range(start, start + len(cells)))) for start in (0, 1))
    return bool(_DATE.fullmatch(cells[0])) or (len(cells) >= 20 and cells in counts)


def _by_name(role: str, names: list[str]) -> list[int]:
    keys = [_key(name) for name in names]
    for pattern in _NAMES[role]:
        if matches := [i for i, key in enumerate(keys) if re.fullmatch(pattern, key)]:
            return matches
    return []


def _key(name: str) -> str:
    """A name without case, punctuation or a RecBole type such as `:token`."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", name)


def _only(table: Table, role: str, matches: list[int]) -> int:
    if len(matches) > 1:
        raise InputError(
            f"{table.where_names} has several columns that could be the {role}: "
            f"{_labels(table, matches)}. Set data.{role}_column to one of the positions {matches}."
            + f" {LISTS_HINT}"
            * (table.names is None)
        )
    return matches[0]


def _label(table: Table, i: int) -> str:
    names = table.names or []
    return show(names[i]) if names and names[i] and has_names(names) else f"column {i}"


def _labels(table: Table, positions: list[int]) -> str:
    return ", ".join(_label(table, i) for i in positions[:20]) + ", ..." * (len(positions) > 20)
