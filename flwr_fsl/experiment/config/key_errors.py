"""Errors that name a wrong key or value of the configuration, and say what to use instead."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, Literal, get_args, get_origin, get_type_hints

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Settings

_HISTORY_KEYS = ("model.temperature", "model.rank_temperature")
_SYNTHETIC_KEYS = ("data.items", "data.rows_per_client")


class KeyOfOtherOptionError(InputError):
    """A key that only another option of its group has, as `data=file` has `data.path`."""

    def __init__(self, key: str, option: str, overrides: Sequence[str]) -> None:
        self.key = key
        self.group = key.partition(".")[0]
        self.cause = f"{key} belongs to another kind of {self.group}."
        needed = f"{self.group}={option}"
        chosen = [override for override in overrides if override.startswith(f"{self.group}=")]
        if not chosen:
            remedy = f"Add {needed}."
        elif chosen[-1] == "data=catalogue" and option == "file":
            remedy = "Leave it out: each client says in its node config how its file is read."
        else:
            remedy = f"Leave it out, or write {needed} in place of {chosen[-1]}."
        super().__init__(f"{self.cause} {remedy}")


def invalid_settings(error: msgspec.ValidationError) -> InputError:
    """Rewords msgspec's message, which reads like "Expected `int` >= 1 - at `$.train.epochs`"."""
    problem, _, place = str(error).partition(" - at `$.")
    key = place.rstrip("`")
    unknown_field = re.search(r"unknown field `(.*)`", problem)
    if unknown_field:
        return unknown_key(f"{key}.{unknown_field[1]}".lstrip("."))

    # An item of a list is named like `strategies[0]`.
    key_without_index = key.partition("[")[0]
    choices = _choices(_types_by_key(Settings).get(key_without_index))
    remedy = f"Use one of {', '.join(choices)}." if choices else "See docs/configuration.md."
    subject = key or "The configuration"
    return InputError(f"{subject} is invalid: {problem}. {remedy}")


def unknown_key(key: str, overrides: Sequence[str] = ()) -> InputError:
    """The error for a key that the configuration lacks under these overrides."""
    known = list(_types_by_key(Settings))
    if key in _HISTORY_KEYS:
        return KeyOfOtherOptionError(key, "history", overrides)
    if key.startswith("data.") and key in known:
        option = "synthetic" if key in _SYNTHETIC_KEYS else "file"
        return KeyOfOtherOptionError(key, option, overrides)
    return InputError(f"{key} is an unknown key. The nearest is {_nearest(key, known)}.")


def _nearest(key: str, known: list[str]) -> str:
    """A key of the same name in any group comes before one that is spelt alike."""
    for candidate in known:
        if _last_part(candidate) == _last_part(key):
            return candidate
    return difflib.get_close_matches(key, known, n=1, cutoff=0)[0]


def _last_part(key: str) -> str:
    return key.rpartition(".")[2].lower()


def _types_by_key(group: type, prefix: str = "") -> dict[str, Any]:
    """The type of each of a group's keys, by its full dotted name."""
    types: dict[str, Any] = {}
    for name, annotation in get_type_hints(group).items():
        if "__" in name:
            continue  # msgspec annotates attributes of its own.
        if isinstance(annotation, type) and issubclass(annotation, msgspec.Struct):
            types |= _types_by_key(annotation, prefix=f"{prefix}{name}.")
        else:
            types[prefix + name] = annotation
    return types


def _choices(annotation: Any) -> tuple[str, ...]:
    """The values of the first `Literal` within a type, or none if it has no `Literal`."""
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    for inner in get_args(annotation):
        if choices := _choices(inner):
            return choices
    return ()
