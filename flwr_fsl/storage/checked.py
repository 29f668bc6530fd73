"""Stored values with a checksum, so that damage is noticed and never read as data."""

import zlib
from typing import TypeVar

import msgspec

_CHECKSUM_BYTES = 4

T = TypeVar("T")


class ChecksumError(ValueError):
    """Stored bytes are damaged, or are not the kind of value that they should be."""


def dump(value: object) -> bytes:
    """The value as MessagePack, headed by its CRC-32."""
    data = msgspec.msgpack.encode(value)
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES, "little") + data


def load(stored: object, kind: type[T]) -> T:
    """Undo `dump`. `stored` may be anything, since damage can change the type of a SQLite cell."""
    if not isinstance(stored, bytes):
        raise ChecksumError("a checksum does not match")
    checksum = int.from_bytes(stored[:_CHECKSUM_BYTES], "little")
    data = stored[_CHECKSUM_BYTES:]
    if zlib.crc32(data) != checksum:
        raise ChecksumError("a checksum does not match")
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except msgspec.DecodeError as error:
        raise ChecksumError(str(error)) from None
