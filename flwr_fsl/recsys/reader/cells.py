"""Tells what a single cell looks like: a number, a date, or the name of a known column."""

import re
import unicodedata

from flwr_fsl.recsys.reader.options import ID_ROLES, Choices

_THINGS = "item|movie|product|book|song|track|artist|business|article|video|game|anime|recipe|news"
_PEOPLE = "user|customer|reviewer|visitor|member|client"
_PLURAL = f"({_THINGS})(s|ids|(id)?(list|seq|sequence))|history|sequence|basket"
# Each role has patterns for its column's name, which are matched after `bare_name`. An earlier
# pattern wins, so "movieId" beats "title" if a file has both.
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
_WEEKDAY = r"[a-z]+day,? |[a-z]{3},? "
_DAY_FORMS = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}",  # 2024-02-13 or 13.2.24
    r"\d{8}(?=T\d)",  # 20240213T1504
    rf"\d\d?[-. ]+{_MONTH}[-., ]+\d+",  # 13 Feb 2024
    rf"{_MONTH}[. ]+\d\d?,? \d+",  # Feb 13, 2024
)
_DATE = re.compile(rf"({_WEEKDAY})?({'|'.join(_DAY_FORMS)})([ T,].*)?", re.IGNORECASE)
# Times in seconds since 1970 passed this number within months, and no rating comes near it.
_SMALLEST_TIME = 1e7
# Spreadsheets store a date as days since 1900. These two are in the years 1968 and 2064.
_FIRST_SPREADSHEET_DAY = 25_000
_LAST_SPREADSHEET_DAY = 60_000


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, which names and titles do not."""
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell))


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_time(cell: str) -> bool:
    """Whether a cell is a date, or a number that is large enough to be a timestamp."""
    return is_date(cell) or rough_value(cell) >= _SMALLEST_TIME


def may_be_spreadsheet_date(cell: str) -> bool:
    return _FIRST_SPREADSHEET_DAY < rough_value(cell) < _LAST_SPREADSHEET_DAY


def rough_value(cell: str) -> float:
    """A value that is exact enough to tell a rating from a time. Text counts as zero."""
    has_grouped_thousands = re.fullmatch(r"\d{1,3}(\D\d{3}){2,}(\D\d+)?", cell)
    if has_grouped_thousands:
        cell = re.sub(r"\D", "", cell)
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0


def bare_name(name: str) -> str:
    """A column's name without case, punctuation or a RecBole type such as `:token`."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", name)


def best_named(role: str, names: list[str]) -> list[int]:
    """The positions of the names that fit a role best. It is empty if none of them fits."""
    bare_names = [bare_name(name) for name in names]
    for pattern in _NAMES[role]:
        matches = [i for i, name in enumerate(bare_names) if re.fullmatch(pattern, name)]
        if matches:
            return matches
    return []


def is_column_name(cell: str) -> bool:
    """Whether a cell is a known name for the column of any role."""
    return any(best_named(role, [cell]) for role in _NAMES)


def is_plural(name: str) -> bool:
    """Whether a column's name, such as "items" or "history", promises several items in a cell."""
    return re.fullmatch(_PLURAL, bare_name(name)) is not None


def has_names(header: list[str]) -> bool:
    """Whether a header holds more than column numbers or the sizes of a matrix."""
    return not "".join(header).isdecimal()


def is_header(row: list[str], choices: Choices) -> bool:
    """Whether a row names a user column and an item column, by known names or the chosen ones."""
    if len(row) < len(ID_ROLES):
        return False
    # Numbers are left out for speed. No known name is one, and a line can hold a million of them.
    words = [cell for cell in row if not cell.isdecimal()]
    for role in ID_ROLES:
        if not best_named(role, words) and not _has_chosen_name(row, choices[role]):
            return False
    return True


def _has_chosen_name(row: list[str], choice: str | int | None) -> bool:
    is_name = isinstance(choice, str) and not choice.isdecimal()
    return is_name and bare_name(str(choice)) in map(bare_name, row)
