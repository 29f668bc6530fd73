"""Takes a node's messages from the SuperLink one at a time, and sends back the replies."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import httpx
from flwr.app import Context, Message, UserConfig

from flwr_fsl.flower import calls, internals
from flwr_fsl.flower.client import error_replies, failures
from flwr_fsl.flower.client.fleet import Announcement, Fleet
from flwr_fsl.flower.client.gate import Gate
from flwr_fsl.flower.client.membership import Membership
from flwr_fsl.flower.client.pace import PAUSE_BETWEEN_RUNS, Pace
from flwr_fsl.flower.client.patience import GaveUpError, Patience, StoppedError
from flwr_fsl.flower.client.runs import RunMemory, Runs
from flwr_fsl.flower.internals import Run

log = logging.getLogger("flwr.fsl")

T = TypeVar("T")


class MessageLoop:
    """Answers a node's messages through `gate`, until it is told to stop."""

    def __init__(
        self,
        fleet: Fleet,
        membership: Membership,
        patience: Patience,
        gate: Gate,
        node_config: UserConfig,
    ) -> None:
        self._fleet = fleet
        self._membership = membership
        self._patience = patience
        self._gate = gate
        self._node_config = node_config
        self._runs = Runs(self._look_up_run)
        self._node_id = 0
        self._last_reply_at: float | None = None

    def run(self, stop: threading.Event) -> None:
        """Return once `stop` is set, and the message in hand is answered."""
        try:
            with suppress(StoppedError):
                self._node_id = self._membership.join()
                self._serve(stop)
        finally:
            self._membership.leave(self._last_reply_at)

    def _serve(self, stop: threading.Event) -> None:
        pace = Pace(self._has_ended)
        while not stop.is_set():
            poll_began = time.monotonic()
            announced = self._poll()
            if announced is None:
                stop.wait(pace.pause(poll_took=time.monotonic() - poll_began))
                continue
            if not self._settle(announced):
                self._node_id = self._membership.join()
            pace.note_message(announced.header.metadata.run_id)

    def _poll(self) -> Announcement | None:
        try:
            announced = self._fleet.poll(self._node_id)
        except httpx.HTTPError as error:
            # A SuperLink that has forgotten the node says only that its signature is wrong.
            if failures.status_of(error) == httpx.codes.UNAUTHORIZED:
                log.warning("The SuperLink no longer accepts this node, which joins anew")
                self._patience.sleep(PAUSE_BETWEEN_RUNS)
            else:
                self._patience.wait_after(error)
            # A poll that got through may have taken a message, whose announcement is now lost.
            if not failures.was_never_sent(error):
                self._node_id = self._membership.join()
            return None
        except (ValueError, TypeError, IndexError) as error:
            log.warning("The SuperLink announced a message that cannot be read: %.200r", error)
            self._patience.sleep(PAUSE_BETWEEN_RUNS)
            return None
        self._patience.reset()
        return announced

    def _settle(self, announced: Announcement) -> bool:
        """Answer a message, if need be with an error. Returns False if its sender still waits."""
        try:
            self._answer(announced)
            return True
        except (StoppedError, GaveUpError):
            raise
        except Exception as error:
            if _says_run_has_ended(error):
                log.info("Run %d has ended before its reply", announced.header.metadata.run_id)
                return True
            log.warning("A message could not be answered: %.500r", error)
            reply = error_replies.for_exception(error, announced.header)
        try:
            self._upload(reply, app_seconds=0.0)
        except (StoppedError, GaveUpError):
            raise
        except Exception as error:
            return _says_run_has_ended(error)
        return True

    def _answer(self, announced: Announcement) -> None:
        run_id = announced.header.metadata.run_id
        memory = self._runs.memory(run_id)
        if memory is None:
            log.info("Run %d has ended, so its message is dropped", run_id)
            return
        message = self._download(announced)

        began = time.monotonic()
        reply = self._pass_through_gate(message, memory)
        app_seconds = time.monotonic() - began
        self._upload(reply, app_seconds)
        message_type = announced.header.metadata.message_type
        log.info("Run %d: answered a %.80r message in %.2f s", run_id, message_type, app_seconds)

    def _download(self, announced: Announcement) -> Message:
        fetched: dict[str, bytes] = {}
        message = self._persist(lambda: self._fleet.download(self._node_id, announced, fetched))
        # The SuperLink has checked only the header, and the app sees only the message.
        header = announced.header.metadata
        matches_header = (
            message.metadata.run_id == header.run_id
            and message.metadata.dst_node_id == header.dst_node_id == self._node_id
            and message.metadata.message_type == header.message_type
        )
        if not matches_header:
            raise ValueError("Its run, destination or type is not that of its header.")
        self._persist(lambda: self._fleet.confirm(self._node_id, message))
        return message

    def _pass_through_gate(self, message: Message, memory: RunMemory) -> Message:
        run_id = message.metadata.run_id
        internals.act_as_node(run_id, self._node_id)
        # As on a SuperNode, only the state lasts from one message to the next.
        context = Context(
            run_id=run_id,
            node_id=self._node_id,
            node_config=dict(self._node_config),
            state=memory.state,
            run_config={},
            series_id=memory.series_id,
        )
        reply = self._gate.answer(message, context, memory.overrides)
        memory.state = context.state
        if reply.has_content():
            reply.content = calls.inlined(reply.content)
        return reply

    def _upload(self, reply: Message, app_seconds: float) -> None:
        self._persist(lambda: self._fleet.upload(self._node_id, reply, app_seconds))
        self._last_reply_at = time.monotonic()

    def _look_up_run(self, run_id: int) -> Run | None:
        try:
            return self._persist(lambda: self._fleet.run(self._node_id, run_id))
        except httpx.HTTPError as error:
            if _says_run_has_ended(error):
                return None
            raise

    def _has_ended(self, run_id: int) -> bool:
        """Whether the SuperLink says so. Any other failure is left for the next poll to meet."""
        try:
            self._fleet.run(self._node_id, run_id)
        except (httpx.HTTPError, ValueError) as error:
            return _says_run_has_ended(error)
        return False

    def _persist(self, call: Callable[[], T]) -> T:
        """Make a call until it gets through."""
        while True:
            try:
                result = call()
            except httpx.HTTPError as error:
                if not failures.is_outage(error):
                    raise
                self._patience.wait_after(error)
                continue
            self._patience.reset()
            return result


def _says_run_has_ended(error: Exception) -> bool:
    if not isinstance(error, httpx.HTTPError):
        return False
    return failures.status_of(error) == httpx.codes.FORBIDDEN
