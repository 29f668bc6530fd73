"""The trained model as the databases sealed it for its owner.

Format 1: a heading, then records that each have a length and a checksum. The first describes the
model. Each of the others is one piece, as frames of wire version 1.
"""

from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import IO, TypeVar

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.flower import keys
from flwr_fsl.flower.federation import Federation
from flwr_fsl.flower.sealing import Channel
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import OWNER, Request
from flwr_fsl.protocol.owner import read_piece
from flwr_fsl.storage import checked
from flwr_fsl.storage.files import replacing
from flwr_fsl.submodels.layout import Arrays, Layout, assemble

_HEADING = b"FSLx\x01"
_LONGEST_RECORD = 2**32

T = TypeVar("T")


class _Description(msgspec.Struct):
    run: int
    layout: Layout


def write_sealed(path: Path, run: int, layout: Layout, pieces: Iterable[Request]) -> None:
    with replacing(path) as file:
        file.write(_HEADING)
        _write(file, _Description(run, layout))
        for piece in pieces:
            _write(file, wire.encode(piece))


def open_sealed(
    path: str | PathLike[str], *, key: str | PathLike[str], federation: str | PathLike[str]
) -> Arrays:
    """Decode a `model.sealed` with the owner's private key. Returns the shared arrays by name."""
    pinned, private = Federation.load(Path(federation)), keys.load_private(Path(key))
    if keys.public_text(private) != pinned.owner:
        raise InputError(f"{key} is not the owner's key in {federation}. Only that can export.")
    try:
        with Path(path).open("rb") as file:
            if file.read(len(_HEADING)) != _HEADING:
                raise ValueError("it is not a sealed model of format 1")
            description = _read(file, _Description)
            channel = Channel(OWNER, private, pinned, description.run)
            return assemble(description.layout, map(read_piece, _pieces(file, channel, pinned)))
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}). Check the path.") from None
    except (ValueError, wire.MalformedError) as error:
        raise InputError(
            f"Cannot open {path}: {str(error).rstrip('.')}. Use the federation file of that "
            "run, or resume the run to write the file again."
        ) from None


def _pieces(file: IO[bytes], channel: Channel, federation: Federation) -> Iterator[Request]:
    versions = set()
    while file.read(1):
        file.seek(-1, 1)
        piece = wire.decode(_read(file, list[bytes]), Request)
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
