"""Stored values with a checksum, so that damage is noticed and never read as data."""

import zlib
from typing import TypeVar

import msgspec

T = TypeVar("T")


class ChecksumError(ValueError):
    pass


def dump(value: object) -> bytes:
    data = msgspec.msgpack.encode(value)
    return zlib.crc32(data).to_bytes(4, "little") + data


def load(stored: object, kind: type[T]) -> T:
    if not isinstance(stored, bytes) or zlib.crc32(stored[4:]) != int.from_bytes(
        stored[:4], "little"
    ):
        raise ChecksumError("a checksum does not match")
    try:
        return msgspec.msgpack.decode(stored[4:], type=kind)
    except msgspec.DecodeError as error:
        raise ChecksumError(str(error)) from None
