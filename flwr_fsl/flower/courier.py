"""One exchange of Flower messages, with a deadline and a memory of who is still busy."""

import time
from collections.abc import Iterator, Sequence

from flwr.app import Message
from flwr.serverapp import Grid

# An overdue message is given up after this many timeouts, and its node is tried again.
_PATIENCE = 4


def collect(grid: Grid, pending: set[str], timeout: float) -> Iterator[Message]:
    """Pull replies until the deadline, taking their ids out of `pending`.

    Flower's own loop sleeps 0.1 s between looks in simulation and 3 s in deployment. This one
    looks often at first and less as the wait grows.
    """
    start = time.monotonic()
    while pending:
        for reply in grid.pull_messages(set(pending)):
            pending.discard(reply.metadata.reply_to_message_id)
            yield reply
        waited = time.monotonic() - start
        if waited >= timeout:
            return
        if pending:
            time.sleep(min(max(waited / 20, 0.01), 0.5))


class Courier:
    def __init__(self, grid: Grid, timeout: float) -> None:
        self._grid, self._timeout = grid, timeout
        self._overdue: dict[str, tuple[int, float]] = {}  # by message id: node, when to give up
        self.late: list[int] = []  # nodes whose overdue replies came, and were thrown away

    @property
    def busy(self) -> set[int]:
        """Nodes that may still be at an earlier message. A second would race it for their state."""
        if self._overdue:
            for reply in self._grid.pull_messages(set(self._overdue)):
                node, _ = self._overdue.pop(reply.metadata.reply_to_message_id)
                if reply.has_content():
                    self.late.append(node)
            now = time.monotonic()
            self._overdue = {key: entry for key, entry in self._overdue.items() if entry[1] > now}
        return {node for node, _ in self._overdue.values()}

    def exchange(self, messages: Sequence[Message]) -> dict[int, Message]:
        """Send at most one message a node. Returns the replies that came in time, by node."""
        busy = self.busy
        messages = [message for message in messages if message.metadata.dst_node_id not in busy]
        if not messages:
            return {}
        ids = list(self._grid.push_messages(messages))
        nodes = {
            key: message.metadata.dst_node_id
            for key, message in zip(ids, messages, strict=False)
            if key
        }
        pending = set(nodes)
        replies = {
            nodes[reply.metadata.reply_to_message_id]: reply
            for reply in collect(self._grid, pending, self._timeout)
        }
        limit = time.monotonic() + _PATIENCE * self._timeout
        self._overdue |= {key: (nodes[key], limit) for key in pending}
        return replies
