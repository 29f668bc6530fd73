"""The app's part of `context.state`, kept as it was at the last step that counts."""

import copy
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from flwr.app import Context, RecordDict

from flwr_fsl.errors import InputError
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import PRIVATE_RECORD, RECORD, Call
from flwr_fsl.flower.node.identity import Node, memory
from flwr_fsl.flower.node.private_state import PrivateState
from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError

log = logging.getLogger("flwr.fsl")


class AppState:
    """For the length of one message."""

    def __init__(self, node: Node, call: Call, context: Context) -> None:
        assert call.request and call.handler_settings
        self._call, self._request, self._context = call, call.request, context
        self._follows, self._other_partitions = call.handler_settings.follows, node.other_partitions
        self.saved = PrivateState(node.files, call.request.setup.model) if node.files else None
        self.notices: set[str] = set()  # the names of records for the reply

    def records(self) -> RecordDict:
        return RecordDict({name: r for name, r in self._context.state.items() if name != RECORD})

    def adopt(self, state: RecordDict) -> None:
        own = memory(self._context)
        self._context.state.clear()
        self._context.state.update({**state, RECORD: own})

    @contextmanager
    def lent(self, keep: bool = True) -> Iterator[Context]:
        """Lend the app a copy of its state, without the mod's, and keep it only on success."""
        self.restore()
        context = copy.copy(self._context)
        context.state = copy.deepcopy(self.records())
        if self._other_partitions:
            clients = int(context.node_config["num-partitions"]) - self._other_partitions
            context.node_config = {**context.node_config, "num-partitions": clients}
        try:
            yield context
        except RefusalError:
            raise
        except Exception as error:
            log.exception("The ClientApp raised an error")
            # The error's text may quote private data, so it stays in this node's log.
            text = f"its app raised {type(error).__name__}; see that node's log"
            raise RefusalError(ProblemKind.REJECTED, text) from None
        if keep:
            self.adopt(context.state)

    def restore(self) -> None:
        """At a session's first call, go back to the state of the last committed round.

        A node that restarts within a session goes on from its newest state.
        """
        session, kept = self._request.tasks[0].tag.session, memory(self._context)
        if kept.get("session") == session:
            return
        trained, has_state = self._call.trained, kept.get("model") == self._request.setup.model
        committed = self._request.head.round if self._request.head else 0
        # A resume waits for a lost folder to be restored. A run that is under way cannot.
        if not self.saved or (trained > self._call.resumed and not self.saved.newest(committed)):
            if trained and not has_state:
                self.notices.add(calls.AFRESH_RECORD)
            trained = 0
        if (state := self._resumed(session, committed, trained)) is not None:
            self.adopt(state)
        elif not has_state:
            self._meet_another_model()
        kept["session"], kept["model"] = session, self._request.setup.model

    def _resumed(self, session: str, committed: int, trained: int) -> RecordDict | None:
        try:
            return self.saved.resume(session, committed, trained) if self.saved else None
        except InputError as error:
            raise RefusalError(ProblemKind.MISTAKE, str(error)) from None
        except OSError as error:
            text = f"it cannot use its state folder ({error.strerror})"
            raise RefusalError(ProblemKind.REJECTED, text) from None

    def _meet_another_model(self) -> None:
        if PRIVATE_RECORD not in self._context.state:
            return
        if memory(self._context).get("model") in self._follows:
            self.notices.add(calls.KEPT_RECORD)
        else:
            del self._context.state[PRIVATE_RECORD]
            self.notices.add(calls.RESET_RECORD)
