"""The `data.*` keys that say how to read a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from flwr_fsl.errors import InputError

# A role is what a column is used as. Every file has the two roles that hold ids.
ID_ROLES = ("user", "item")
ROLES = (*ID_ROLES, "rating", "time", "label")
# Where several delimiters fit a file, detection prefers the earlier one.
DELIMITERS = {"::": "::", "tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}

# The setting data.<role>_column of each role: a name, a position, or None if it is not set.
Choices: TypeAlias = Mapping[str, str | int | None]

_TABLE_KEYS = (*(f"{role}_column" for role in ROLES), "date_format", "item_separator")


@dataclass(frozen=True)
class Options:
    """How to read a file. Whatever is None is detected. docs/data-files.md describes each key."""

    user_column: str | int | None = None
    item_column: str | int | None = None
    rating_column: str | int | None = None
    time_column: str | int | None = None
    label_column: str | int | None = None
    delimiter: str | None = None
    item_separator: str | None = None
    encoding: str | None = None
    header: bool | None = None
    date_format: str | None = None
    layout: Literal["table", "lists"] | None = None
    skip_bad_lines: bool = False
    skip_missing_ids: bool = False

    def __post_init__(self) -> None:
        if self.layout not in (None, "table", "lists"):
            raise InputError(f"data.layout={self.layout} is unknown. Set it to table or lists.")
        if self.layout == "lists":
            for key, value in self._table_settings().items():
                if value.lower() != "none":
                    raise InputError(
                        f"data.{key} is for tables, and data.layout is lists. Unset one."
                    )
        _check_separator("delimiter", self.delimiter)
        _check_separator("item_separator", self.item_separator)

    @property
    def columns(self) -> Choices:
        return {role: getattr(self, f"{role}_column") for role in ROLES}

    @property
    def may_be_lists(self) -> bool:
        """Whether the keys leave it open if the file is a table or lists by user."""
        return self.layout is None and not self._table_settings()

    def _table_settings(self) -> dict[str, str]:
        """The keys that are set and apply only to tables, with their values as text."""
        settings = {}
        for key in _TABLE_KEYS:
            value = getattr(self, key)
            if value not in (None, ""):
                settings[key] = str(value)
        return settings


def _check_separator(key: str, text: str | None) -> None:
    if text is None:
        return
    if not text or any(character in text for character in '"\r\n'):
        raise InputError(f"data.{key} cannot be empty or hold a quote or a line end.")


def delimiter_text(name: str) -> str:
    """The delimiter that a setting means, such as "," for "comma"."""
    if name.lower() in DELIMITERS:
        return DELIMITERS[name.lower()]
    return name.replace("\\t", "\t")


def delimiter_name(text: str) -> str:
    """What a message calls a delimiter, such as "comma" for ","."""
    for name, delimiter in DELIMITERS.items():
        if delimiter == text:
            return name
    return text
