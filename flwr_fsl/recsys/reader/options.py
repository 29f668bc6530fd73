"""The `data.*` keys that say how to read a file."""

from dataclasses import dataclass
from typing import Literal

from flwr_fsl.errors import InputError

ROLES = ("user", "item", "rating", "time", "label")
DELIMITERS = {"::": "::", "tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}


@dataclass(frozen=True)
class Options:
    """Whatever is None is detected. docs/data-files.md describes each key."""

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
        keys = [key for key, value in self._for_tables().items() if value.lower() != "none"]
        if self.layout == "lists" and keys:
            raise InputError(f"data.{keys[0]} is for tables, and data.layout is lists. Unset one.")
        for key in ("delimiter", "item_separator"):
            if (text := getattr(self, key)) is not None and (not text or set(text) & set('"\r\n')):
                raise InputError(f"data.{key} cannot be empty or hold a quote or a line end.")

    @property
    def columns(self) -> dict[str, str | int | None]:
        return {role: getattr(self, f"{role}_column") for role in ROLES}

    @property
    def may_be_lists(self) -> bool:
        return self.layout is None and not self._for_tables()

    def _for_tables(self) -> dict[str, str]:
        keys = [f"{role}_column" for role in ROLES] + ["date_format", "item_separator"]
        return {key: str(value) for key in keys if (value := getattr(self, key)) not in (None, "")}


def delimiter_text(name: str) -> str:
    return DELIMITERS.get(name.lower(), name.replace("\\t", "\t"))


def delimiter_name(text: str) -> str:
    return next((name for name, delimiter in DELIMITERS.items() if delimiter == text), text)
