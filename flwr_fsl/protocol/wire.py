"""Messages as bytes: a typed MessagePack header, then the large blobs as frames of their own.

A blob that many parties receive is thus one shared object, and is never copied into a header.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import msgspec

from flwr_fsl.errors import FSLError
from flwr_fsl.protocol.messages import Blob

WIRE_VERSION = 2
MAX_HEADER_BYTES = 2**28
_INLINE_BYTES = 2**14

T = TypeVar("T")


class MalformedError(FSLError):
    """Bytes from a peer are not the message that they should be."""


def encode(message: object) -> list[bytes]:
    frames = [b""]

    def place(blob: Blob) -> bytes | int:
        if len(blob.data) < _INLINE_BYTES:
            return blob.data
        frames.append(blob.data)
        return len(frames) - 1

    frames[0] = bytes([WIRE_VERSION]) + msgspec.msgpack.encode(message, enc_hook=place)
    return frames


def decode(frames: Sequence[bytes], kind: type[T], version: int = WIRE_VERSION) -> T:
    def fetch(_: type, value: Any) -> Blob:
        if isinstance(value, bytes):
            return Blob(value)
        if type(value) is int and 0 < value < len(frames):
            return Blob(frames[value])
        raise ValueError("a frame is missing")

    if not frames or not frames[0]:
        raise MalformedError("The message is empty.")
    if len(frames[0]) > MAX_HEADER_BYTES:
        raise MalformedError(f"The message's header is over {MAX_HEADER_BYTES} bytes.")
    if frames[0][0] != version:
        raise MalformedError(
            f"The message has wire version {frames[0][0]}, not {version}. "
            "Install the same flwr-fsl on every node."
        )
    try:
        return msgspec.msgpack.decode(memoryview(frames[0])[1:], type=kind, dec_hook=fetch)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise MalformedError(f"The message is malformed: {error}.") from None
