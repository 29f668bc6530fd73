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

from flwr_fsl.flower import internals

log = logging.getLogger("flwr.fsl")

# So many pulls run at once. One that has taken `_SLOW_SECONDS` makes room for another.
_PULLS_AT_ONCE = 8
_SLOW_SECONDS = 0.1
# A look waits this many seconds for its own pulls, so a deadline is passed by no more than this.
GRACE = 0.5

# The pause between two looks is this fraction of the wait so far, within the two limits.
_PAUSE_FRACTION = 1 / 20
_SHORTEST_PAUSE = 0.01
_LONGEST_PAUSE = 0.5
_LONGEST_PAUSE_FOR_SUPERLINK = 3.0
# A look in memory takes microseconds for each pending reply, so this much pause for each is enough.
_PAUSE_PER_REPLY_IN_MEMORY = 1e-4

# The simulation's Grid and LocalGrid hold whole replies in memory, and give messages 128-bit ids,
# where a SuperLink's are SHA-256 digests. Unlike a Grid's class, its ids show through a wrapper.
_IN_MEMORY_ID = re.compile(r"(-?[0-9a-f]){32}")


class _Pull(threading.Thread):
    """One request for the reply to one message.

    Attributes
    ----------
    reply:
        The reply, if this pull got it.
    failed:
        Whether this pull, or an earlier one for the same message, met a reply it could not read.
    fatal:
        The error to raise in the caller's thread, if the link has failed or the run was stopped.
    """

    def __init__(self, grid: Grid, message_id: str, failed_before: bool) -> None:
        super().__init__(daemon=True)
        self._grid = grid
        self._message_id = message_id
        self.began = time.monotonic()
        self.reply: Message | None = None
        self.failed = failed_before
        self.fatal: BaseException | None = None

    def run(self) -> None:
        try:
            self._pull()
        except BaseException as error:
            self.fatal = error

    def wait(self, seconds: float, until: float) -> None:
        """Wait for this pull to end, but not once it is `seconds` old or the time is `until`."""
        limit = min(self.began + seconds, until)
        self.join(max(0, limit - time.monotonic()))

    @property
    def came_back_empty(self) -> bool:
        """Whether it has ended with neither a reply nor a fatal error, so that another is due."""
        return not self.is_alive() and self.reply is None and self.fatal is None

    def _pull(self) -> None:
        try:
            for reply in self._grid.pull_messages({self._message_id}):
                if reply.metadata.reply_to_message_id == self._message_id:
                    self.reply = reply
        except Exception as error:
            self._check_link()
            if not self.failed:
                log.warning("A reply cannot be read, so its node counts as silent: %.200r", error)
            self.failed = True

    def _check_link(self) -> None:
        """Raise if the link or the run has failed. No node can make these two calls fail."""
        list(self._grid.pull_messages(set()))
        list(self._grid.get_node_ids())


class Inbox:
    """Pulls a Grid's replies.

    A *look* asks once for each reply that is pending. A pull that outlasts its look goes on in its
    thread, and a later look takes up the outcome.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._pulls: dict[str, _Pull] = {}  # the latest for each message id
        # A look shows whether the Grid is a SuperLink's. Until the first, this is False.
        self.has_superlink = False
        internals.hurry_downloads()

    def collect(self, pending: set[str], timeout: float) -> Iterator[Message]:
        """Yield the replies that come within `timeout`, and take their ids out of `pending`.

        Flower's own loop sleeps 0.1 s between looks in simulation and 3 s in deployment. This one
        looks often at first, and less as the wait grows.
        """
        wait_began = time.monotonic()
        deadline = wait_began + timeout
        while pending:
            look_began = time.monotonic()
            yield from self.look(pending, until=deadline + GRACE)
            # Only a look that began at the deadline has asked for all that came in time.
            if look_began >= deadline or not pending:
                return
            now = time.monotonic()
            pause = self._pause(waited=now - wait_began, look_took=now - look_began)
            if not self.has_superlink:
                enough = max(len(pending) * _PAUSE_PER_REPLY_IN_MEMORY, _SHORTEST_PAUSE)
                pause = min(pause, enough)
            time_left = deadline - now
            time.sleep(max(0, min(pause, time_left)))

    def look(self, pending: set[str], until: float) -> list[Message]:
        """Ask once for each reply, and take the ids that are settled out of `pending`.

        `pending` must not be empty. `until` is a reading of `time.monotonic`.
        """
        any_id = next(iter(pending))
        if _IN_MEMORY_ID.fullmatch(any_id):
            replies = list(self._grid.pull_messages(set(pending)))
            pending.difference_update(reply.metadata.reply_to_message_id for reply in replies)
            return replies
        self.has_superlink = True
        self._start_pulls(pending, until)
        return self._take_replies(pending)

    def forget(self, message_id: str) -> None:
        """Drop a message's pull. If that is still running, its thread is left behind."""
        if message_id in self._pulls:
            del self._pulls[message_id]

    def _pause(self, waited: float, look_took: float) -> float:
        """The seconds to sleep before the next look."""
        pause = min(max(waited * _PAUSE_FRACTION, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        if self._pulls:
            # A look costs the SuperLink a request for each node. It is left as much time again,
            # to serve the nodes themselves.
            pause = max(pause, min(look_took, _LONGEST_PAUSE_FOR_SUPERLINK))
        return pause

    def _start_pulls(self, message_ids: set[str], until: float) -> None:
        """Start a pull for each message that needs one, and wait a little for them to end."""
        started: list[_Pull] = []
        # The replies that were asked for longest ago go first, in case time runs out.
        for message_id in sorted(message_ids, key=self._last_asked):
            previous = self._pulls.get(message_id)
            if previous is not None and not previous.came_back_empty:
                continue
            if len(started) >= _PULLS_AT_ONCE:
                started[-_PULLS_AT_ONCE].wait(_SLOW_SECONDS, until)
            if time.monotonic() >= until:
                break
            failed_before = previous is not None and previous.failed
            pull = _Pull(self._grid, message_id, failed_before)
            self._pulls[message_id] = pull
            pull.start()
            started.append(pull)
        for pull in started:
            pull.wait(GRACE, until)

    def _last_asked(self, message_id: str) -> float:
        if message_id not in self._pulls:
            return 0.0
        return self._pulls[message_id].began

    def _take_replies(self, pending: set[str]) -> list[Message]:
        """Take the replies of the pulls that have ended, and their ids out of `pending`."""
        replies = []
        for message_id in pending & self._pulls.keys():
            pull = self._pulls[message_id]
            if pull.is_alive():
                continue
            if pull.fatal:
                raise pull.fatal
            if pull.reply is None:
                continue
            pending.remove(message_id)
            self.forget(message_id)
            # After a failed pull, an error is only the SuperLink saying that the reply is gone.
            is_gone = pull.failed and pull.reply.has_error()
            if not is_gone:
                replies.append(pull.reply)
        return replies
