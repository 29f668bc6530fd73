"""What travels in HTTP bodies: a count of frames, the length of each, and the frames."""

import hashlib
import struct
from collections.abc import Iterable, Iterator
from typing import TypeAlias, TypeVar

from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Count, Record, Request
from flwr_fsl.protocol.parameters import Parameters

Pieces: TypeAlias = list[bytes]
_PIECE_BYTES = 2**20

T = TypeVar("T")


class Call(Record, frozen=True):
    """Without a request, it asks only for the store's status."""

    run: Count = 0  # Flower's id of the run, to which envelopes are bound
    request: Request | None = None
    parameters: Parameters | None = None  # to learn early whether the server would take them
    verify: bool = False  # check every stored row first


def pack(message: object) -> Pieces:
    frames = wire.encode(message)
    return [struct.pack(f"<{1 + len(frames)}Q", len(frames), *map(len, frames)), *frames]


def unpack(body: bytes | bytearray, kind: type[T]) -> T:
    view = memoryview(body)
    count = int.from_bytes(view[:8], "little")
    if (start := 8 * (1 + count)) > len(view):
        raise wire.MalformedError("The message is cut short.")
    lengths = struct.unpack_from(f"<{count}Q", view, 8)
    if start + sum(lengths) != len(view):
        raise wire.MalformedError("The message's frames do not fill it.")
    frames = []
    for length in lengths:
        frames.append(bytes(view[start : start + length]))
        start += length
    return wire.decode(frames, kind)


def digest(pieces: Iterable[bytes | bytearray]) -> str:
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece)
    return state.hexdigest()


def chunks(pieces: Pieces) -> Iterator[bytes]:
    """The same bytes, in parts that are worth a write each and cost little to copy."""
    waiting, size = list[bytes](), 0
    for piece in pieces:
        for start in range(0, len(piece), _PIECE_BYTES):
            waiting.append(piece[start : start + _PIECE_BYTES])
            if (size := size + len(waiting[-1])) >= _PIECE_BYTES:
                yield b"".join(waiting)
                waiting, size = [], 0
    if waiting:
        yield b"".join(waiting)
