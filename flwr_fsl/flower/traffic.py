"""Counts the bytes of Flower's messages, as its protobuf form would have them."""

from collections import Counter
from collections.abc import Collection, Iterable

from flwr.app import Array, Message
from flwr.serverapp import Grid

from flwr_fsl.flower.grids import WrappedGrid

_TAG_BYTES = 1  # Every protobuf field begins with a tag.
_FLOAT_BYTES = 8
_BITS_IN_A_VARINT_BYTE = 7
_ONE_BYTE_VARINTS = 2**_BITS_IN_A_VARINT_BYTE
_TASK_BYTES = 2  # the id of the sender's task


def message_bytes(message: Message) -> int:
    """A message's size. It is worked out from its values' sizes, so nothing large is copied."""
    return _field_bytes(_metadata_bytes(message)) + _field_bytes(_body_bytes(message))


def _metadata_bytes(message: Message) -> int:
    metadata = message.metadata
    values = (
        metadata.run_id,
        metadata.src_node_id,
        metadata.dst_node_id,
        metadata.ttl,
        metadata.created_at,
        metadata.message_id,
        metadata.reply_to_message_id,
        metadata.group_id,
        metadata.message_type,
    )
    # Protobuf leaves out a field that is zero or empty.
    return sum(_value_bytes(value) for value in values if value) + _TASK_BYTES


def _body_bytes(message: Message) -> int:
    if message.has_error():
        return _value_bytes(message.error.code) + _value_bytes(message.error.reason or "")
    total = 0
    for name, record in message.content.items():
        record_bytes = sum(_item_bytes(key, _value_bytes(value)) for key, value in record.items())
        total += _item_bytes(name, record_bytes)
    return total


def _item_bytes(key: str, value_bytes: int) -> int:
    """The size of one key and its value in a record."""
    return _field_bytes(_value_bytes(key) + _field_bytes(value_bytes))


def _value_bytes(value: object) -> int:
    """The size of a field that holds this value, with its tag."""
    if isinstance(value, str):
        return _field_bytes(len(value.encode()))
    if isinstance(value, bytes):
        return _field_bytes(len(value))
    if isinstance(value, int):
        return _TAG_BYTES + _varint_bytes(abs(value))
    if isinstance(value, list):
        return _list_bytes(value)
    if isinstance(value, Array):
        return _array_bytes(value)
    return _TAG_BYTES + _FLOAT_BYTES


def _array_bytes(array: Array) -> int:
    total = _value_bytes(array.dtype) + _value_bytes(array.stype) + _value_bytes(array.data)
    if array.shape:
        total += _field_bytes(sum(_varint_bytes(length) for length in array.shape))
    return total


def _list_bytes(values: list[object]) -> int:
    total = 0
    for value in values:
        total += _value_bytes(value)
        if isinstance(value, int | float):
            # Numbers in a list are packed, and have no tag each.
            total -= _TAG_BYTES
    # The list's own tag is twice as long as other tags.
    return _TAG_BYTES + _field_bytes(total)


def _field_bytes(content_bytes: int) -> int:
    """The size of a field that has a tag, the length of its content, and the content."""
    return _TAG_BYTES + _varint_bytes(content_bytes) + content_bytes


def _varint_bytes(number: int) -> int:
    if number < _ONE_BYTE_VARINTS:
        return 1
    return 1 + (int(number).bit_length() - 1) // _BITS_IN_A_VARINT_BYTE


class MeteredGrid(WrappedGrid):
    """Counts each node's traffic in both directions."""

    def __init__(self, grid: Grid, nodes: Collection[int] | None = None) -> None:
        super().__init__(grid, nodes)
        self.traffic: Counter[int] = Counter()

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        messages = list(messages)
        ids = super().push_messages(messages)
        for message in messages:
            self.traffic[message.metadata.dst_node_id] += message_bytes(message)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        replies = super().pull_messages(message_ids)
        for reply in replies:
            self.traffic[reply.metadata.src_node_id] += message_bytes(reply)
        return replies

    def take(self) -> Counter[int]:
        """Each node's bytes since this was last called."""
        traffic = self.traffic
        self.traffic = Counter()
        return traffic
