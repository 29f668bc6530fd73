"""What travels in HTTP bodies: a count of frames, the length of each, and the frames.

The count and the lengths are little-endian 64-bit numbers.
"""

import hashlib
import struct
from collections.abc import Iterable, Iterator
from typing import TypeAlias, TypeVar

from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Count, Record, Request
from flwr_fsl.protocol.parameters import Parameters

# A body is kept as a list of its parts, so that large frames are never copied into one.
Pieces: TypeAlias = list[bytes]

_NUMBER_BYTES = 8
_CHUNK_BYTES = 2**20

T = TypeVar("T")


class Call(Record, frozen=True):
    """What the coordinator sends a server. Without a request, it asks for the store's status."""

    # This is Flower's id of the run, to which envelopes are bound.
    run: Count = 0
    request: Request | None = None
    # With these, the coordinator learns before a run whether the server would take them.
    parameters: Parameters | None = None
    # If this is set, the server checks every stored row before it gives the status.
    verify: bool = False


def pack(message: object) -> Pieces:
    frames = wire.encode(message)
    numbers = [len(frames), *map(len, frames)]
    heading = struct.pack(f"<{len(numbers)}Q", *numbers)
    return [heading, *frames]


def unpack(body: bytes | bytearray, kind: type[T]) -> T:
    view = memoryview(body)
    count = int.from_bytes(view[:_NUMBER_BYTES], "little")
    start = _NUMBER_BYTES * (1 + count)
    if start > len(view):
        raise wire.MalformedError("The message is cut short.")
    lengths = struct.unpack_from(f"<{count}Q", view, offset=_NUMBER_BYTES)
    if start + sum(lengths) != len(view):
        raise wire.MalformedError("The message's frames do not fill it.")
    frames = []
    for length in lengths:
        frames.append(bytes(view[start : start + length]))
        start += length
    return wire.decode(frames, kind)


def size(pieces: Pieces) -> int:
    """The length of the whole body, in bytes."""
    return sum(len(piece) for piece in pieces)


def digest(pieces: Iterable[bytes | bytearray]) -> str:
    """The SHA-256 of the whole body, in hexadecimal."""
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece)
    return state.hexdigest()


def chunks(pieces: Pieces) -> Iterator[bytes]:
    """The body's bytes, in parts that are large enough for a write each, and cheap to copy."""
    waiting: list[memoryview] = []
    waiting_bytes = 0
    for piece in pieces:
        for start in range(0, len(piece), _CHUNK_BYTES):
            part = memoryview(piece)[start : start + _CHUNK_BYTES]
            waiting.append(part)
            waiting_bytes += len(part)
            if waiting_bytes >= _CHUNK_BYTES:
                yield b"".join(waiting)
                waiting = []
                waiting_bytes = 0
    if waiting:
        yield b"".join(waiting)
