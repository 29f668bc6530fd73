"""A node's standing with the SuperLink: joining, staying online, and leaving."""

import logging
import threading
import time
from contextlib import suppress

import httpx

from flwr_fsl.flower.client import failures
from flwr_fsl.flower.client.fleet import HEARTBEAT_DEFAULT_INTERVAL, ApiErrorCode, Fleet
from flwr_fsl.flower.client.node_id_file import NodeIdFile
from flwr_fsl.flower.client.patience import GaveUpError, Patience

log = logging.getLogger("flwr.fsl")

# A ServerApp looks for replies at least every 3 s, so within this time it has looked again.
SERVER_LOOK_SECONDS = 3.5
# These are the seconds from one heartbeat to the next, if it got through and if it did not.
_BEAT_SECONDS = 2 / 3 * HEARTBEAT_DEFAULT_INTERVAL
_BEAT_RETRY_SECONDS = 2.0


class Membership:
    """Keeps one node online.

    With `registers_itself`, the SuperLink has no node authentication and the key is a passing one.
    """

    def __init__(
        self, fleet: Fleet, patience: Patience, id_file: NodeIdFile, *, registers_itself: bool
    ) -> None:
        self._fleet = fleet
        self._patience = patience
        self._id_file = id_file
        self._registers_itself = registers_itself
        self._heartbeat: _Heartbeat | None = None
        self._has_been_online = False
        # This is the id under which the SuperLink may take the node to be online.
        self._node_id = id_file.read()

    def join(self) -> int:
        """Go online, however long that takes, and return the node's id.

        A node that may be online already first goes offline for a moment. A ServerApp that waits
        for a message which the node has lost is then told so, and need not wait for its timeout.
        """
        self._stop_heartbeat()
        while True:
            try:
                if self._go_offline():
                    self._patience.sleep(SERVER_LOOK_SECONDS)
                node_id = self._go_online()
                break
            except httpx.HTTPError as error:
                # Once the options have worked, the fault is the SuperLink's and may be mended.
                if failures.needs_other_options(error) and not self._has_been_online:
                    raise GaveUpError(failures.explain(error)) from None
                self._patience.wait_after(error)

        self._node_id = node_id
        self._has_been_online = True
        self._id_file.write(node_id)
        self._heartbeat = _Heartbeat(self._fleet, node_id)
        log.info("Connected to the SuperLink as node %d", node_id)
        return node_id

    def leave(self, last_reply_at: float | None) -> None:
        """Go offline, if the SuperLink can be reached. The time is one of `time.monotonic`."""
        self._stop_heartbeat()
        if self._node_id is None or not self._has_been_online:
            return
        if last_reply_at is not None:
            # The SuperLink withholds the reply of a node that is offline.
            time.sleep(max(0, last_reply_at + SERVER_LOOK_SECONDS - time.monotonic()))
        with suppress(httpx.HTTPError):
            self._go_offline()
            self._id_file.remove()
            if self._registers_itself:
                self._fleet.unregister(self._node_id)

    def _go_offline(self) -> bool:
        """Returns whether the node was online."""
        if self._node_id is None:
            return False
        try:
            self._fleet.deactivate(self._node_id)
        except httpx.HTTPError as error:
            if failures.is_outage(error):
                raise
            return False
        return True

    def _go_online(self) -> int:
        if self._registers_itself:
            try:
                self._fleet.register()
            except httpx.HTTPError as error:
                if failures.code_of(error) != ApiErrorCode.PUBLIC_KEY_ALREADY_IN_USE:
                    raise
        return self._fleet.activate()

    def _stop_heartbeat(self) -> None:
        if self._heartbeat is not None:
            self._heartbeat.stop()
            self._heartbeat = None


class _Heartbeat:
    """A thread that keeps the node online, also while its app is at work."""

    def __init__(self, fleet: Fleet, node_id: int) -> None:
        self._fleet = fleet
        self._node_id = node_id
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Wait for a beat that is under way, which would put the node online again."""
        self._stopped.set()
        self._thread.join()

    def _beat(self) -> None:
        pause = _BEAT_SECONDS
        while not self._stopped.wait(pause):
            try:
                self._fleet.beat(self._node_id)
                pause = _BEAT_SECONDS
            except (httpx.HTTPError, ValueError):
                # The next poll meets the same failure, and reports it.
                pause = _BEAT_RETRY_SECONDS
