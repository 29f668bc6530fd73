"""Messages as bytes: a typed MessagePack header, then the large blobs as frames of their own.

A blob that many parties receive is thus one shared object, and is never copied into a header.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import msgspec

from flwr_fsl.errors import FSLError
from flwr_fsl.protocol.messages import Blob

WIRE_VERSION = 3
MAX_HEADER_BYTES = 2**28
# A blob of this size or more gets a frame of its own.
_FRAME_BYTES = 2**14

T = TypeVar("T")


class MalformedError(FSLError):
    """Bytes from a peer are not the message that they should be."""


def encode(message: object, version: int = WIRE_VERSION) -> list[bytes]:
    """The message's frames. The first is the header, whose first byte is the version."""
    large: list[bytes] = []

    def place(blob: Blob) -> bytes | int:
        """The header has a small blob's bytes, and the number of a large blob's frame."""
        if len(blob.data) < _FRAME_BYTES:
            return blob.data
        large.append(blob.data)
        return len(large)

    header = bytes([version]) + msgspec.msgpack.encode(message, enc_hook=place)
    return [header, *large]


def decode(frames: Sequence[bytes], kind: type[T], version: int = WIRE_VERSION) -> T:
    """The message of this kind in the frames. Any other bytes raise `MalformedError`."""

    def fetch(_: type, value: Any) -> Blob:
        if isinstance(value, bytes):
            return Blob(value)
        if type(value) is int and 0 < value < len(frames):
            return Blob(frames[value])
        raise ValueError("a frame is missing")

    if not frames or not frames[0]:
        raise MalformedError("The message is empty.")
    header = frames[0]
    if len(header) > MAX_HEADER_BYTES:
        raise MalformedError(f"The message's header is over {MAX_HEADER_BYTES} bytes.")
    if header[0] != version:
        raise MalformedError(
            f"The message has wire version {header[0]}, not {version}. "
            "Install the same flwr-fsl on every node."
        )
    try:
        return msgspec.msgpack.decode(memoryview(header)[1:], type=kind, dec_hook=fetch)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise MalformedError(f"The message is malformed: {error}.") from None
