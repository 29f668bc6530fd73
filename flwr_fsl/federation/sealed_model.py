"""The trained model as the databases sealed it for its owner.

Format 2: a heading, then records that each have a length and a checksum. The first describes the
model. Each of the others is one piece, as frames of wire version 2. Format 1 has frames of wire
version 1, envelopes that are bound to less, and rows as 32-bit numbers.
"""

import logging
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import IO, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import DOMAIN, Channel, Meaning
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.batch import join, pack_rows
from flwr_fsl.protocol.messages import OWNER, Blob, Read, Request, Task
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.protocol.task_context import LABEL_BYTES, label
from flwr_fsl.storage import checked
from flwr_fsl.storage.files import replacing
from flwr_fsl.submodels import numeric_warnings
from flwr_fsl.submodels.layout import Arrays, Layout, assemble

log = logging.getLogger("flwr.fsl")

_MAGIC, _FORMAT = b"FSLx", 2
_LONGEST_RECORD = 2**32

T = TypeVar("T")


class _Description(msgspec.Struct):
    run: int
    layout: Layout


class _Format1Channel(Channel):
    def meaning(self, request: Request, task: Task) -> Meaning:
        common = self.run, request.setup, request.head, task.tag
        return lambda *ends: DOMAIN + msgspec.msgpack.encode((*common, *ends))

    def commitment(self, body_key: bytes) -> Blob | None:
        return None

    def open_all(self, request: Request) -> Request:
        """With the rows in today's form, and so with new labels on the shares that had the old."""
        (task,) = super().open_all(request).tasks
        if not isinstance(task.order, Read):
            return request
        old = task.order.reading
        new = replace(old, rows=pack_rows(np.frombuffer(old.rows.data, "<u4")))
        inbox = tuple(
            replace(e, body=join(label(new), e.body.data[LABEL_BYTES:]))
            if e.body.data.startswith(label(old))
            else e
            for e in task.inbox
        )
        return replace(request, tasks=(Task(task.tag, Read(new), inbox),))


_CHANNELS = {1: _Format1Channel, _FORMAT: Channel}


def write_sealed(path: Path, run: int, layout: Layout, pieces: Iterable[Request]) -> None:
    with replacing(path) as file:
        file.write(_MAGIC + bytes([_FORMAT]))
        _write(file, _Description(run, layout))
        for piece in pieces:
            _write(file, wire.encode(piece))


def open_sealed(
    path: str | PathLike[str], *, key: str | PathLike[str], federation: str | PathLike[str]
) -> Arrays:
    """Decode a `model.sealed` with the owner's private key. Returns the shared arrays by name.

    A warning names each database that lied in it, and each array that had to be clamped.
    """
    return read_sealed(Path(path), Path(key), Path(federation))[0]


def read_sealed(path: Path, key: Path, federation: Path) -> tuple[Arrays, Owner]:
    pinned, private = Federation.load(federation), keys.load_private(key)
    if keys.public_text(private) != pinned.owner:
        raise InputError(f"{key} is not the owner's key in {federation}. Only that can export.")
    try:
        with path.open("rb") as file:
            magic, version = file.read(len(_MAGIC)), int.from_bytes(file.read(1))
            if magic != _MAGIC or version not in _CHANNELS:
                raise ValueError(f"it is not a sealed model of a format up to {_FORMAT}")
            description = _read(file, _Description)
            channel = _CHANNELS[version](OWNER, private, pinned, description.run)
            layout, owner = description.layout, Owner(description.layout.sizes)
            arrays = assemble(layout, map(owner.read, _pieces(file, version, channel, pinned)))
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}). Check the path.") from None
    except (ValueError, wire.MalformedError) as error:
        raise InputError(
            f"Cannot open {path}: {str(error).rstrip('.')}. Use the federation file of that "
            "run, or resume the run to write the file again."
        ) from None
    for databases, fault in (owner.liars, "wrong"), (owner.silent, "no usable"):
        for database in sorted(databases):
            log.warning(
                "Database %d gave the owner %s shares. The others made up for it, and the model "
                "is right. Replace that database",
                *(database, fault),
            )
    numeric_warnings.after_export(layout, owner)
    return arrays, owner


def _pieces(
    file: IO[bytes], version: int, channel: Channel, federation: Federation
) -> Iterator[Request]:
    versions = set()
    while file.read(1):
        file.seek(-1, 1)
        piece = wire.decode(_read(file, list[bytes]), Request, version)
        federation.check(piece.setup.parameters)
        versions.add((piece.setup, piece.head))
        if len(versions) > 1:
            raise ValueError("its pieces are of different models")
        yield channel.open_all(piece)


def _write(file: IO[bytes], value: object) -> None:
    record = checked.dump(value)
    file.write(len(record).to_bytes(8, "little") + record)


def _read(file: IO[bytes], kind: type[T]) -> T:
    length = int.from_bytes(file.read(8), "little")
    if length > _LONGEST_RECORD:
        raise ValueError("a record's length is damaged")
    return checked.load(file.read(length), kind)
