"""The app's part of `context.state`, kept as it was at the last step that counts."""

import copy
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from flwr.app import ArrayRecord, Context, RecordDict

from flwr_fsl.errors import InputError
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import PRIVATE_RECORD, RECORD, Call
from flwr_fsl.flower.node.identity import Node, memory
from flwr_fsl.flower.node.private_state import PrivateState
from flwr_fsl.flower.node.state_file import read_state
from flwr_fsl.flower.node_log import SEE_THE_LOG
from flwr_fsl.flower.records import find_record
from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError

log = logging.getLogger("flwr.fsl")


class AppState:
    """The app's records and private arrays, for the length of one message.

    The mod's memory has the `session` and the `model` that this state was last restored for, and
    the `notices` that hold for that session.
    """

    def __init__(self, node: Node, call: Call, context: Context) -> None:
        assert call.request and call.handler_settings
        self._node = node
        self._call = call
        self._request = call.request
        self._settings = call.handler_settings
        self._context = context
        self._session = call.request.tasks[0].tag.session
        self.has_lost_private_arrays = False

    @cached_property
    def saved(self) -> PrivateState | None:
        """This run's part of the state folder, if the client has one."""
        if not (self._node.files and self._node.keeps_state):
            return None
        setup = self._request.setup
        # Whether an app has state may depend on its data, which a later refusal must not show.
        notes = setup.parameters.privacy is None
        return PrivateState(self._node.files, setup.model, self._session, notes=notes)

    def notices(self) -> list[str]:
        """The names of the records by which the reply says what became of the private arrays."""
        notices = self._session_notices() if self._is_restored() else []
        if self.has_lost_private_arrays:
            notices.append(calls.AFRESH_RECORD)
        return notices

    def records(self) -> RecordDict:
        """All of `context.state` but the mod's memory."""
        state = self._context.state
        return RecordDict({name: record for name, record in state.items() if name != RECORD})

    def adopt(self, state: RecordDict) -> None:
        """Replace all of `context.state` but the mod's memory."""
        remembered = memory(self._context)
        own = self._context.state
        for name in own.keys() - {RECORD}:
            del own[name]
        for name, record in state.items():
            own[name] = remembered if name == RECORD else record

    @contextmanager
    def lent(self, keep: bool = True) -> Iterator[Context]:
        """Lend the app a copy of its state, without the mod's, and keep it only on success."""
        self.restore()
        context = copy.copy(self._context)
        records = self.records()
        context.state = copy.deepcopy(records) if records else records
        if self._node.other_partitions:
            # The app shares out its data among the clients, so it must not count the databases.
            clients = int(context.node_config["num-partitions"]) - self._node.other_partitions
            context.node_config = {**context.node_config, "num-partitions": clients}
        try:
            yield context
        except RefusalError:
            raise
        except (Exception, SystemExit) as error:
            log.exception("The ClientApp raised an error")
            # The error's text may quote the client's data, so it stays in this node's log.
            text = f"its app raised {type(error).__name__}; {SEE_THE_LOG}"
            raise RefusalError(ProblemKind.REJECTED, text) from None
        if keep:
            self.adopt(context.state)

    def restore(self) -> None:
        """At a session's first call, go back to the state of the last committed round.

        A node that restarts within a session goes on from its newest state.
        """
        if self._is_restored():
            return
        remembered = memory(self._context)
        remembered["notices"] = []
        is_of_this_run = remembered.get("model") == self._request.setup.model
        committed = self._request.head.round if self._request.head else 0
        trained = self._call.trained
        if not self._expects_saved_state(committed):
            if trained and not is_of_this_run and self._node.keeps_state:
                self.has_lost_private_arrays = True
            trained = 0

        with _refusing_bad_files():
            state = self.saved.resume(committed, trained) if self.saved else None
            if state is not None:
                self.adopt(state)
            elif not is_of_this_run:
                self._begin_run()
        remembered["session"] = self._session
        remembered["model"] = self._request.setup.model

    def undo_if_trained(self, round: int) -> None:
        """A node that trained this round before a restart must not take that step twice."""
        if not self.saved or self.saved.newest(round) != round:
            return
        earlier = self.saved.newest(round - 1)
        if earlier:
            self.adopt(self.saved.load(earlier))
        else:
            self.adopt(RecordDict())
            with _refusing_bad_files():
                self._take_from_state_folder()

    def _is_restored(self) -> bool:
        return memory(self._context).get("session") == self._session

    def _expects_saved_state(self, committed: int) -> bool:
        """Whether the state folder must have the last round that this client trained in.

        A resume waits for a lost folder to be restored. A run that is under way cannot wait.
        """
        if not self.saved:
            return False
        trained_in_this_session = self._call.trained > self._call.resumed
        if not trained_in_this_session:
            return True
        return self.saved.newest(committed) > 0 or self.saved.empty_through() > 0

    def _begin_run(self) -> None:
        """Go on from an earlier run's private arrays if this run follows it, or else say so."""
        state = self._context.state
        held = find_record(state, PRIVATE_RECORD, ArrayRecord)
        is_followed = memory(self._context).get("model") in self._settings.follows
        if held is not None and is_followed and self._are_the_private_arrays(held):
            self._notify(calls.KEPT_RECORD)
            return
        if self._take_from_state_folder():
            self._notify(calls.KEPT_RECORD)
            return
        if held is None:
            self._report_unused_state()
        else:
            del state[PRIVATE_RECORD]
            self._notify(calls.RESET_RECORD)

    def _take_from_state_folder(self) -> bool:
        """Take the private arrays of the last run that this one follows, if they are on disk."""
        if not self._node.files:
            return False
        for model in reversed(self._settings.follows):
            earlier = PrivateState(self._node.files, model)
            file = earlier.last_file()
            if file is None and earlier.empty_through():
                return False
            if file is None:
                continue
            saved = read_state(file).array_records.get(PRIVATE_RECORD)
            if saved is None or not self._are_the_private_arrays(saved):
                return False
            self._context.state[PRIVATE_RECORD] = saved
            return True
        return False

    def _are_the_private_arrays(self, record: ArrayRecord) -> bool:
        """An earlier run may have kept other arrays private, and those must not enter this one."""
        return set(record) == set(self._settings.layout.private)

    def _report_unused_state(self) -> None:
        """Say so if another run has left arrays in the state folder, which this run will lack."""
        files = self.saved.last_files_of_other_runs() if self.saved else []
        if not files:
            return
        unused = next((file for file in files if self._has_unused_arrays(file)), None)
        if unused:
            log.warning(
                "%s starts its private arrays afresh. Those that it trained in an earlier run "
                "stay in %s",
                self._node.address,
                unused.parent,
            )
        if self._request.setup.parameters.privacy:
            # Which arrays an app has saved may depend on its data, so the reply must not show it.
            is_new_context = "model" not in memory(self._context)
            if is_new_context or self._settings.layout.private:
                self._notify(calls.UNUSED_RECORD)
        elif unused:
            self._notify(calls.UNUSED_RECORD)

    def _has_unused_arrays(self, file: Path) -> bool:
        """The arrays may be those of `private`, or any that the app keeps in `context.state`."""
        try:
            saved = read_state(file)
        except (InputError, OSError):
            # Another run's damaged file must not stop this run.
            return True
        return any(name not in self._context.state for name in saved.array_records)

    def _notify(self, notice: str) -> None:
        """Put a notice into every reply of this session, since any one reply may be lost."""
        memory(self._context)["notices"] = [*self._session_notices(), notice]

    def _session_notices(self) -> list[str]:
        notices = memory(self._context).get("notices")
        return [str(notice) for notice in notices] if isinstance(notices, list) else []


@contextmanager
def _refusing_bad_files() -> Iterator[None]:
    """Turn trouble with the state folder into a refusal of the task."""
    try:
        yield
    except InputError as error:
        raise RefusalError(ProblemKind.MISTAKE, str(error)) from None
    except OSError as error:
        text = f"it cannot use its state folder ({error.strerror})"
        raise RefusalError(ProblemKind.REJECTED, text) from None
