"""A run's `id_order.json`, which fixes the numbers of all its users and items. Format 1."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import Literal

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.storage.files import write_whole

IDS = "id_order.json"


class IdFile(msgspec.Struct, frozen=True, kw_only=True, eq=False):
    """The ids by number. An item's number is its row, and a user's decides their client.

    `reordered` says whether the run's data file, read by itself, would give other numbers.
    """

    format: Literal[1] = 1
    reordered: bool
    users: list[str]
    items: list[str]

    def write(self, settings: Settings) -> None:
        write_whole(path_of(settings), msgspec.json.encode(self))


def path_of(settings: Settings) -> Path:
    return Path(settings.output_dir) / IDS


def stored_ids(settings: Settings) -> IdFile | None:
    """The file of the run that these settings resume, if there is one."""
    if not settings.resume:
        return None
    path = path_of(settings)
    if not path.is_file():
        return None
    facts = path.stat()
    return _read(path, version=(facts.st_ino, facts.st_mtime_ns, facts.st_size))


def order_in_force(settings: Settings) -> IdFile | None:
    """The stored ids, if the data has to be numbered by them."""
    ids = stored_ids(settings)
    return ids if ids and ids.reordered else None


def order_digest(settings: Settings) -> str:
    """Two parties that read the same data file number it alike if they have the same digest."""
    order = order_in_force(settings)
    return _digest(order) if order else ""


@lru_cache(maxsize=1)
def _digest(ids: IdFile) -> str:
    return hashlib.sha256(msgspec.json.encode(ids)).hexdigest()


@lru_cache(maxsize=1)
def _read(path: Path, version: tuple[int, ...]) -> IdFile:
    """`version` is part of the cache's key, so that a file is read again once it has changed."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=IdFile)
    except (OSError, msgspec.DecodeError) as error:
        raise InputError(f"Cannot read {path} ({error}). Restore it from a backup.") from None
