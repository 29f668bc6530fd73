"""One exchange of Flower messages, with a deadline and a memory of who is still busy."""

import time
from collections.abc import Sequence

from flwr.app import Message
from flwr.serverapp import Grid

from flwr_fsl.flower.polling import GRACE, Inbox

# An overdue message is given up after this many timeouts, and its node is tried again.
_PATIENCE = 4


class GridExchange:
    def __init__(self, grid: Grid, timeout: float) -> None:
        self._grid, self._timeout, self._inbox = grid, timeout, Inbox(grid)
        self._overdue: dict[str, tuple[int, float]] = {}  # by message id: node, when to give up
        self.late: list[int] = []  # nodes whose overdue replies came, and were thrown away

    def busy(self) -> set[int]:
        """Nodes that may still be at an earlier message. A second would race it for their state."""
        if pending := set(self._overdue):
            for reply in self._inbox.look(pending, time.monotonic() + GRACE):
                if reply.has_content():
                    self.late.append(self._overdue[reply.metadata.reply_to_message_id][0])
            now = time.monotonic()
            for key, (_, limit) in list(self._overdue.items()):
                if key not in pending or limit <= now:
                    del self._overdue[key]
                    self._inbox.forget(key)
        return {node for node, _ in self._overdue.values()}

    def take_late(self) -> list[int]:
        self.busy()
        late, self.late = self.late, []
        return late

    def exchange(self, messages: Sequence[Message]) -> dict[int, Message]:
        """Send at most one message a node. Returns the replies that came in time, by node."""
        busy = self.busy()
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
            for reply in self._inbox.collect(pending, self._timeout)
        }
        limit = time.monotonic() + _PATIENCE * self._timeout
        self._overdue |= {key: (nodes[key], limit) for key in pending}
        return replies
