"""The trained model as the databases sealed it for its owner.

Format 3: a heading, then records that each have a length and a checksum. The first describes the
model. Each of the others is one piece, as frames that are marked with the format. Format 2 cannot
hold a model that has grown. Format 1 also has envelopes that are bound to less, and rows as 32-bit
numbers.
"""

import logging
import os
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import IO, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from flwr_fsl.errors import FSLError, InputError, RunStoppedError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.owner_mail import OwnerMail
from flwr_fsl.federation.sealing import DOMAIN, Channel, Meaning
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.batch import join, pack_rows
from flwr_fsl.protocol.messages import Blob, EnvelopeKind, Read, Request, Setup, Task
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.protocol.task_context import LABEL_BYTES, label
from flwr_fsl.storage import checked
from flwr_fsl.storage.files import keep_aside, replacing
from flwr_fsl.submodels import growth, numeric_warnings
from flwr_fsl.submodels.layout import Arrays, Layout, assemble

log = logging.getLogger("flwr.fsl")

_MAGIC = b"FSLx"
_FORMAT = 3
_LENGTH_BYTES = 8
_LONGEST_RECORD = 2**32

T = TypeVar("T")


class _Description(msgspec.Struct):
    """The first record. `run` is Flower's id of the run, to which the envelopes are bound."""

    run: int
    layout: Layout


class _Format1Channel(Channel):
    """Opens envelopes as format 1 sealed them: bound to less, and with no hash of their key."""

    def meaning(self, request: Request, task: Task) -> Meaning:
        def bound(kind: EnvelopeKind, sender: str, receiver: str) -> bytes:
            facts = (self.run, request.setup, request.head, task.tag, kind, sender, receiver)
            return DOMAIN + msgspec.msgpack.encode(facts)

        return bound

    def commitment(self, body_key: bytes) -> Blob | None:
        return None


_CHANNELS = {1: _Format1Channel, 2: Channel, _FORMAT: Channel}


def write_sealed(path: Path, run: int, layout: Layout, pieces: Iterable[Request]) -> None:
    """Write the file. One that is there already is kept, unless this model continues it."""
    piece = None
    with replacing(path) as file:
        file.write(_MAGIC + bytes([_FORMAT]))
        _write_record(file, _Description(run, layout))
        for piece in pieces:
            # A piece is marked with the file's format, which outlives the messages' version.
            _write_record(file, wire.encode(piece, version=_FORMAT))
        if path.exists() and not (piece and _continues(piece, path)):
            keep_aside(path)


def _continues(piece: Request, path: Path) -> bool:
    """Whether `piece` is of the model that is sealed in `path`, at the same or a later round."""
    try:
        old = _first_piece(path)
    except (OSError, ValueError, wire.MalformedError):
        return False
    if old.setup.model != piece.setup.model or old.head is None or piece.head is None:
        return False
    return old.head == piece.head or old.head.round < piece.head.round


def _first_piece(path: Path) -> Request:
    with path.open("rb") as file:
        version = _read_version(file)
        _read_record(file, _Description)
        return _read_piece(file, version)


def sealed_setup(path: Path) -> Setup:
    """The set-up of the model in a file that `open_sealed` has accepted."""
    return _first_piece(path).setup


def sealed_layout(path: Path) -> Layout:
    """The layout of the model in a file that `open_sealed` has accepted."""
    with path.open("rb") as file:
        _read_version(file)
        return _read_record(file, _Description).layout


def open_sealed(
    path: str | PathLike[str], *, key: str | PathLike[str], federation: str | PathLike[str]
) -> Arrays:
    """Decode a `model.sealed` with the owner's private key. Returns the shared arrays by name.

    A warning names each database that lied in it or has had its key replaced since, and each
    array that had to be clamped.
    """
    arrays, _ = read_sealed(Path(path), Path(key), Path(federation))
    return arrays


def read_sealed(path: Path, key: Path, federation: Path) -> tuple[Arrays, Owner]:
    """The shared arrays, and the role that decoded them, which knows what was wrong on the way."""
    pinned = Federation.load(federation)
    private = keys.load_private(key)
    try:
        with path.open("rb") as file:
            version = _read_version(file)
            description = _read_record(file, _Description)
            mail = OwnerMail(private, pinned, description.run, _CHANNELS[version])
            owner = Owner(description.layout.sizes)
            _check_layout(description.layout, file, version)
            pieces = _opened_pieces(file, version, mail, pinned)
            arrays = assemble(description.layout, map(owner.read, pieces))
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}). Check the path.") from None
    except (ValueError, wire.MalformedError) as error:
        raise InputError(
            f"Cannot open {path}: {str(error).rstrip('.')}. Use the federation file of that "
            "run, or resume the run to write the file again."
        ) from None
    except RunStoppedError as error:
        # An earlier owner's key is tried too, since it opens what was sealed before the change.
        if not mail.opened and keys.public_text(private) != pinned.owner:
            raise InputError(
                f"{key} is not the owner's key in {federation}. Only that can export."
            ) from None
        raise _with_remedy(error, mail, path, federation) from None
    _warn_of_databases(owner, mail, path)
    numeric_warnings.after_export(description.layout, owner)
    return arrays, owner


def _check_layout(layout: Layout, file: IO[bytes], version: int) -> None:
    """Hold the layout, which anyone can edit, to the set-up, to which every share is bound.

    It reads the set-up from the next piece, and leaves the file where it was.
    """
    start = file.tell()
    first = _read_piece(file, version)
    file.seek(start)
    if not growth.is_of_model(layout, first.setup) or growth.resized_tables(layout, first.setup):
        raise ValueError("its description of the arrays has been altered")


def _with_remedy(error: FSLError, mail: OwnerMail, path: Path, federation: Path) -> FSLError:
    """Add to a failure to decode which file would open the model, if a key is what it lacks."""
    if not mail.shut:
        return error
    needed = f"It needs the federation file as it was when {path} was sealed"
    if not mail.opened:
        return RunStoppedError(
            f"{error} No share opens with this key and {federation}. {needed}, or a later one, "
            "and the key of the owner at that time. Or resume the run, which seals the model again."
        )
    return RunStoppedError(
        f"{error} The shares of databases {sorted(mail.shut)} were altered, or sealed with keys "
        f"that {federation} does not have. {needed}. If the parties' copies differed then, take "
        "the newest. Failing that, put each old key into a copy of today's file with `flwr-fsl "
        "federation replace COPY --database INDEX --key OLD.pub`. Or resume the run, which seals "
        "the model again."
    )


def _warn_of_databases(owner: Owner, mail: OwnerMail, path: Path) -> None:
    faults = {"wrong": owner.liars, "no usable": owner.silent}
    for fault, databases in faults.items():
        for database in sorted(databases):
            log.warning(
                "Database %d gave the owner %s shares. The others made up for it, and the model "
                "is right. Replace that database",
                database,
                fault,
            )
    if mail.opened_by_former_key:
        log.warning(
            "Databases %s sealed %s with keys that have since been replaced. If such a key was "
            "stolen, and the thief could write to this file, resume the run to seal it again",
            sorted(mail.opened_by_former_key),
            path,
        )


def _opened_pieces(
    file: IO[bytes], version: int, mail: OwnerMail, federation: Federation
) -> Iterator[Request]:
    models = set()
    while not _is_at_end(file):
        piece = _read_piece(file, version)
        federation.check_stored(piece.setup.parameters)
        models.add((piece.setup, piece.head))
        if len(models) > 1:
            raise ValueError("its pieces are of different models")
        opened = mail.open(piece)
        yield _from_format_1(opened) if version == 1 else opened


def _from_format_1(piece: Request) -> Request:
    """An opened piece with its rows in today's form, and its shares labelled to match."""
    (task,) = piece.tasks
    if not isinstance(task.order, Read):
        return piece
    old = task.order.reading
    new = replace(old, rows=pack_rows(np.frombuffer(old.rows.data, "<u4")))
    inbox = []
    for envelope in task.inbox:
        body = envelope.body.data
        if body.startswith(label(old)):
            envelope = replace(envelope, body=join(label(new), body[LABEL_BYTES:]))
        inbox.append(envelope)
    return replace(piece, tasks=(Task(task.tag, Read(new), tuple(inbox)),))


def _is_at_end(file: IO[bytes]) -> bool:
    if not file.read(1):
        return True
    file.seek(-1, os.SEEK_CUR)
    return False


def _read_version(file: IO[bytes]) -> int:
    magic = file.read(len(_MAGIC))
    version = int.from_bytes(file.read(1))
    if magic != _MAGIC or version not in _CHANNELS:
        raise ValueError(f"it is not a sealed model of a format up to {_FORMAT}")
    return version


def _read_piece(file: IO[bytes], version: int) -> Request:
    frames = _read_record(file, list[bytes])
    return wire.decode(frames, Request, version)


def _write_record(file: IO[bytes], value: object) -> None:
    record = checked.dump(value)
    file.write(len(record).to_bytes(_LENGTH_BYTES, "little") + record)


def _read_record(file: IO[bytes], kind: type[T]) -> T:
    length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
    if length > _LONGEST_RECORD:
        raise ValueError("a record's length is damaged")
    return checked.load(file.read(length), kind)
