"""What travels between `PackedGrid` and a SuperNode, and how it is put into one message.

A pack holds *items*: each is one client's `Request`, or one client's `Response`.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import msgspec
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from flwr_fsl.flower import calls
from flwr_fsl.protocol.messages import Blob

# A pack is a query with this action.
ACTION = "pack"
# A pack takes no further item once it has so many bytes. That holds in both directions.
MAX_BYTES = 64 * 2**20

# An item as `wire.encode` gives it. Each large array is a frame of its own, and is not copied.
Frames: TypeAlias = list[bytes]


class _Arrays(msgspec.Struct, array_like=True, tag=0):
    """An ArrayRecord. Each array is its dtype, its shape, its stype and its data."""

    values: dict[str, tuple[str, tuple[int, ...], str, Blob]]


class _Config(msgspec.Struct, array_like=True, tag=1):
    values: dict[str, Any]


class _Metrics(msgspec.Struct, array_like=True, tag=2):
    values: dict[str, Any]


Records: TypeAlias = dict[str, _Arrays | _Config | _Metrics]

_STATE_DECODER = msgspec.msgpack.Decoder(Records, dec_hook=lambda _, data: Blob(data))


class Request(msgspec.Struct, array_like=True):
    """A message to one client, and all that it takes to make that client's Context."""

    node: int
    partition: int
    partitions: int
    state: Blob  # as `dump_state` gives it
    votes: Blob  # the part of that state which `kept_votes` explains
    message_id: str
    message_type: str
    group_id: str
    content: Records


class Response(msgspec.Struct, array_like=True):
    """One client's reply. It has either a content, or an error's code and reason."""

    state: Blob
    votes: Blob
    content: Records = {}
    error: tuple[int, str | None] | None = None


class _Pack(msgspec.Struct):
    """The distinct frames, and for each item the places of its frames among them."""

    frames: list[Blob]
    items: list[list[int]]


def size(item: Frames) -> int:
    return sum(len(frame) for frame in item)


def pack(items: Sequence[Frames]) -> RecordDict:
    """The content of a pack. A large array that several items share goes in only once."""
    distinct = {id(frame): frame for item in items for frame in item}
    places = {identity: place for place, identity in enumerate(distinct)}
    places_by_item = [[places[id(frame)] for frame in item] for item in items]
    return calls.pack(_Pack([Blob(frame) for frame in distinct.values()], places_by_item))


def unpack(content: RecordDict) -> list[Frames]:
    packed = calls.unpack(content, _Pack)
    return [[packed.frames[place].data for place in places] for places in packed.items]


def from_flower(records: RecordDict) -> Records:
    """A message's content or a client's state, in the form that an item holds."""
    converted: Records = {}
    for name, record in records.items():
        if isinstance(record, ArrayRecord):
            converted[name] = _Arrays({key: _fields(array) for key, array in record.items()})
        elif isinstance(record, ConfigRecord):
            converted[name] = _Config({key: _plain(value) for key, value in record.items()})
        else:
            converted[name] = _Metrics({key: _plain(value) for key, value in record.items()})
    return converted


def to_flower(records: Records) -> RecordDict:
    """The inverse of `from_flower`."""
    converted = RecordDict()
    for name, record in records.items():
        if isinstance(record, _Arrays):
            arrays = ArrayRecord()
            for key, (dtype, shape, stype, blob) in record.values.items():
                arrays[key] = Array(dtype, shape, stype, blob.data)
            converted[name] = arrays
        elif isinstance(record, _Config):
            converted[name] = ConfigRecord(record.values)
        else:
            converted[name] = MetricRecord(record.values)
    return converted


def dump_state(state: RecordDict) -> Blob:
    """A client's state as bytes, which the ServerApp keeps and has no need to read."""
    return Blob(msgspec.msgpack.encode(from_flower(state), enc_hook=lambda blob: blob.data))


def load_state(state: Blob) -> RecordDict:
    """The inverse of `dump_state`. No bytes stand for an empty state."""
    if not state.data:
        return RecordDict()
    return to_flower(_STATE_DECODER.decode(state.data))


def _fields(array: Array) -> tuple[str, tuple[int, ...], str, Blob]:
    return array.dtype, array.shape, array.stype, Blob(array.data)


def _plain(value: object) -> object:
    """Flower's records take NumPy's float64 for a float, but msgspec does not."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, list):
        return [_plain(element) for element in value]
    return value
