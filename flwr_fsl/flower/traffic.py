"""Counts the bytes of Flower's messages, as its protobuf form would have them."""

from collections import Counter
from collections.abc import Collection, Iterable

from flwr.app import Array, Message
from flwr.serverapp import Grid

from flwr_fsl.flower.grids import WrappedGrid

_TASK_BYTES = 2  # the id of the sender's task


def message_bytes(message: Message) -> int:
    """Worked out from the sizes of the values, so that nothing large is copied."""
    m = message.metadata
    numbers = m.run_id, m.src_node_id, m.dst_node_id, m.ttl, m.created_at
    texts = m.message_id, m.reply_to_message_id, m.group_id, m.message_type
    size = _field(sum(_value(value) for value in (*numbers, *texts) if value) + _TASK_BYTES)
    if message.has_error():
        return size + _field(_value(message.error.code) + _value(message.error.reason or ""))
    records = (
        _item(name, sum(_item(key, _value(value)) for key, value in record.items()))
        for name, record in message.content.items()
    )
    return size + _field(sum(records))


def _item(key: str, size: int) -> int:
    return _field(_value(key) + _field(size))


def _value(value: object) -> int:
    if isinstance(value, Array):
        shape = _field(sum(map(_varint, value.shape))) if value.shape else 0
        return shape + sum(map(_value, (value.dtype, value.stype, value.data)))
    if isinstance(value, list):
        # Numbers in a list have no tag each, and the list's own tag takes two bytes.
        return 1 + _field(sum(_value(v) - isinstance(v, int | float) for v in value))
    if isinstance(value, str | bytes):
        return _field(len(value.encode() if isinstance(value, str) else value))
    return 1 + _varint(abs(value)) if isinstance(value, int) else 9


def _field(size: int) -> int:
    return 1 + _varint(size) + size


def _varint(number: int) -> int:
    return max(1, -(-int(number).bit_length() // 7))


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
        """The traffic since this was last called."""
        traffic, self.traffic = self.traffic, Counter()
        return traffic
