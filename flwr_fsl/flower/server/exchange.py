"""One exchange of Flower messages, with a deadline and a memory of who is still busy."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from flwr.app import Message
from flwr.serverapp import Grid

from flwr_fsl.flower import calls
from flwr_fsl.flower.polling import GRACE, Inbox

# An overdue message is given up after this many timeouts, and its node is tried again.
_PATIENCE = 4
_CHARACTERS_OF_CAUSE = 200
# Inlined messages share no frames in a SuperLink's memory, so only so many are inlined at once.
_MOST_INLINED_MESSAGES = 128
# A timeout may be infinite, but a message's lifetime has to be a number of seconds.
_LONGEST_LIFE = 100 * 365 * 24 * 3600


def cause_of(reply: Message) -> str:
    """The end of an error reply's text. That may be a whole traceback, whose end says the most."""
    reason = reply.error.reason or ""
    return reason.strip()[-_CHARACTERS_OF_CAUSE:]


class _Overdue(NamedTuple):
    """A message whose reply did not come in time."""

    node: int
    give_up_at: float


class GridExchange:
    """Sends messages to nodes, and waits `timeout` seconds for their replies.

    A node that misses the deadline is *busy*. It gets no further message until its reply has come
    or is given up, because two messages at once would race for the node's state.
    """

    def __init__(self, grid: Grid, timeout: float) -> None:
        self._grid = grid
        self._timeout = timeout
        self._inbox = Inbox(grid)
        self._overdue: dict[str, _Overdue] = {}  # by message id
        # These nodes' overdue replies have come, and were thrown away.
        self.late: list[int] = []

    def busy(self) -> set[int]:
        """The nodes that may still be working on an earlier message."""
        self._settle_overdue()
        return {overdue.node for overdue in self._overdue.values()}

    def take_late(self) -> list[int]:
        """The nodes whose overdue replies have come since this was last called."""
        self._settle_overdue()
        late = self.late
        self.late = []
        return late

    def exchange(self, messages: Sequence[Message]) -> dict[int, Message]:
        """Send at most one message to a node. Returns the replies that came in time, by node."""
        busy = self.busy()
        messages = [message for message in messages if message.metadata.dst_node_id not in busy]
        if not messages:
            return {}

        # Flower drops a message and its reply when its lifetime ends, by default after 12 hours.
        longest_wait = min((1 + _PATIENCE) * self._timeout, _LONGEST_LIFE)
        for message in messages:
            message.metadata.ttl = max(message.metadata.ttl, float(longest_wait))
        if self._inbox.has_superlink and len(messages) <= _MOST_INLINED_MESSAGES:
            for message in messages:
                message.content = calls.inlined(message.content)
        message_ids = list(self._grid.push_messages(messages))
        recipients: dict[str, int] = {}
        for message_id, message in zip(message_ids, messages, strict=False):
            # A message that could not be pushed has no id.
            if message_id:
                recipients[message_id] = message.metadata.dst_node_id

        pending = set(recipients)
        replies = {}
        for reply in self._inbox.collect(pending, self._timeout):
            node = recipients[reply.metadata.reply_to_message_id]
            replies[node] = reply

        give_up_at = time.monotonic() + _PATIENCE * self._timeout
        for message_id in pending:
            self._overdue[message_id] = _Overdue(recipients[message_id], give_up_at)
        return replies

    def _settle_overdue(self) -> None:
        """Look once for the overdue replies, and stop waiting for those that came or expired."""
        if not self._overdue:
            return
        pending = set(self._overdue)
        for reply in self._inbox.look(pending, until=time.monotonic() + GRACE):
            if reply.has_content():
                overdue = self._overdue[reply.metadata.reply_to_message_id]
                self.late.append(overdue.node)

        now = time.monotonic()
        for message_id, overdue in list(self._overdue.items()):
            if message_id not in pending or overdue.give_up_at <= now:
                del self._overdue[message_id]
                self._inbox.forget(message_id)
