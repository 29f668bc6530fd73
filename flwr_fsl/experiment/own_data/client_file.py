"""Reads a client's own file, by the `data.*` keys that its operator has set."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Literal

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.data import reader_keys
from flwr_fsl.experiment.config.settings import Data
from flwr_fsl.recsys.dataset import Dataset
from flwr_fsl.recsys.own_file import on_catalogue

PREFIX = "data."
# A file that does not end in a line feed is read only once it has rested for so many seconds.
_REST_SECONDS = 1.0


def file_keys(given: Mapping[str, object]) -> Data:
    """How to read the file, from keys such as `data.user_column`. Any value may come as text."""
    from flwr_fsl.recsys.reader import Options

    allowed = ["min_rating", *(field.name for field in fields(Options))]
    values: dict[str, object] = {"min_rating": None}
    for key, value in given.items():
        name = key.removeprefix(PREFIX)
        if name == key or name not in allowed:
            listed = ", ".join(PREFIX + known for known in allowed)
            raise InputError(f"{key} is no key for a client's file. Those are {listed}.")
        values[name] = value
    fixed = {"name": "file", "max_users": None, "holdout": "test"}
    try:
        return msgspec.convert(values | fixed, Data, strict=False)
    except msgspec.ValidationError as error:
        cause = str(error).replace("$.", PREFIX)
        raise InputError(f"A key for the client's file has a wrong value: {cause}.") from None


def read(
    path: Path,
    keys: Data,
    item_ids: Sequence[str],
    holdout: Literal["test", "validation", "nothing"],
    named_by: str,
) -> Dataset:
    """The file's interactions with the catalogue's items. `named_by` is the setting of `path`."""
    from flwr_fsl.recsys import reader

    before = fingerprint(path)
    if before:
        _let_rest(path)
    try:
        interactions = reader.read_interactions(path, part="train", **reader_keys(keys))
    except InputError as error:
        raise InputError(str(error).replace("data.path", named_by)) from None
    if fingerprint(path) != before:
        raise InputError(
            f"{path} changed while it was read. Write a new file beside it, and rename that to "
            "take its place."
        )
    return on_catalogue(interactions, item_ids, min_rating=keys.min_rating, holdout=holdout)


def fingerprint(path: Path) -> tuple[int, ...]:
    """Numbers that change whenever the file does. A missing file has none."""
    if not path.is_file():
        return ()
    found = path.stat()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _let_rest(path: Path) -> None:
    """Give a writer time to show itself, since half a line could pass for another item's id."""
    try:
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            ends_a_line = file.read() == b"\n"
        age = time.time() - path.stat().st_mtime
    except OSError:
        return  # The reader says what is wrong with the file.
    if not ends_a_line and 0 <= age < _REST_SECONDS:
        time.sleep(_REST_SECONDS - age)
