"""Pulls replies from a Grid until a deadline.

A SuperLink hands a reply out once, and as soon as its upload begins. `pull_messages` then waits
for the rest, for minutes if the sender has died, and holds back every other reply of that call.
So in deployment each reply is pulled by itself, in a thread that can be left behind.
"""

import logging
import re
import threading
import time
from collections.abc import Iterator

from flwr.app import Message
from flwr.serverapp import Grid

log = logging.getLogger("flwr.fsl")

# Pulls that run at once. One that has taken `_SLOW` seconds makes room for another.
_SLOTS, _SLOW = 8, 0.1
# The seconds that a look waits for its own pulls, and so the most by which a deadline is passed.
GRACE = 0.5
# The simulation's Grid and LocalGrid hold whole replies in memory, and give messages 128-bit ids,
# where a SuperLink's are SHA-256 digests. Unlike a Grid's class, its ids show through a wrapper.
_IN_MEMORY_ID = re.compile(r"(-?[0-9a-f]){32}")


class _Pull(threading.Thread):
    """One request for one reply."""

    def __init__(self, grid: Grid, key: str, failed_before: bool) -> None:
        super().__init__(daemon=True)
        self._grid, self._key = grid, key
        self.began = time.monotonic()
        self.reply: Message | None = None
        self.failed = failed_before
        self.fatal: BaseException | None = None

    def run(self) -> None:
        try:
            self._pull()
        except BaseException as error:
            self.fatal = error

    def _pull(self) -> None:
        try:
            for reply in self._grid.pull_messages({self._key}):
                if reply.metadata.reply_to_message_id == self._key:
                    self.reply = reply
        except Exception as error:
            # No node has a part in these calls, so they fail only if the link or the run has.
            list(self._grid.pull_messages(set()))
            list(self._grid.get_node_ids())
            if not self.failed:
                log.warning("A reply cannot be read, so its node counts as silent: %.200r", error)
            self.failed = True

    def wait(self, seconds: float, until: float) -> None:
        """Wait for the end, but not past the age of `seconds` or the time `until`."""
        self.join(max(0, min(self.began + seconds, until) - time.monotonic()))


class Inbox:
    """Pulls a Grid's replies. A pull that outlasts one look is taken up by a later one."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._pulls: dict[str, _Pull] = {}  # the latest, by message id

    def collect(self, pending: set[str], timeout: float) -> Iterator[Message]:
        start = time.monotonic()
        deadline = start + timeout
        while pending:
            began = time.monotonic()
            yield from self.look(pending, deadline + GRACE)
            # Only a look that began at the deadline has asked for all that came in time.
            if began >= deadline or not pending:
                return
            now = time.monotonic()
            pause = min(max((now - start) / 20, 0.01), 0.5)
            if self._pulls:
                # A request for each of many nodes must leave the SuperLink time to serve them.
                pause = max(pause, min(now - began, 3))
            time.sleep(max(0, min(pause, deadline - now)))

    def look(self, pending: set[str], until: float) -> list[Message]:
        """Ask once for each reply, and take the ids that are settled out of `pending`."""
        if _IN_MEMORY_ID.fullmatch(next(iter(pending))):
            replies = list(self._grid.pull_messages(set(pending)))
            pending.difference_update(reply.metadata.reply_to_message_id for reply in replies)
            return replies
        self._ask(pending, until)
        replies = []
        for key in pending & self._pulls.keys():
            if (pull := self._pulls[key]).is_alive():
                continue
            if pull.fatal:
                raise pull.fatal
            if pull.reply is not None:
                pending.remove(key)
                self.forget(key)
                # After a failed pull, an error is the SuperLink saying that the reply is gone.
                if not (pull.failed and pull.reply.has_error()):
                    replies.append(pull.reply)
        return replies

    def forget(self, key: str) -> None:
        self._pulls.pop(key, None)

    def _ask(self, keys: set[str], until: float) -> None:
        started: list[_Pull] = []
        # Those who have waited longest go first, in case time runs out.
        for key in sorted(keys, key=lambda k: self._pulls[k].began if k in self._pulls else 0):
            last = self._pulls.get(key)
            if last and (last.is_alive() or last.reply is not None or last.fatal):
                continue
            if len(started) >= _SLOTS:
                started[-_SLOTS].wait(_SLOW, until)
            if time.monotonic() >= until:
                break
            pull = self._pulls[key] = _Pull(self._grid, key, bool(last and last.failed))
            pull.start()
            started.append(pull)
        for pull in started:
            pull.wait(GRACE, until)


def collect(grid: Grid, pending: set[str], timeout: float) -> Iterator[Message]:
    """Pull replies until the deadline, taking their ids out of `pending`.

    Flower's own loop sleeps 0.1 s between looks in simulation and 3 s in deployment. This one
    looks often at first and less as the wait grows.
    """
    return Inbox(grid).collect(pending, timeout)
