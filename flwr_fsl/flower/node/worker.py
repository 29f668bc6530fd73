"""Calls an app's ordinary handlers on the protocol's behalf."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MessageType, RecordDict
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.flower import internals
from flwr_fsl.flower.calls import PRIVATE_RECORD, Call
from flwr_fsl.flower.node import other_mods
from flwr_fsl.flower.node.app_state import AppState
from flwr_fsl.flower.node.handler_messages import SELECTION_ROUND, HandlerMessages, example_count
from flwr_fsl.flower.node.identity import Node, memory
from flwr_fsl.flower.node.private_growth import add_new_rows
from flwr_fsl.flower.node.read_check import RandomStates, arrays_in, check_reads
from flwr_fsl.flower.node.state_file import dump_state, load_state
from flwr_fsl.flower.records import records_of
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Answer, Phase, ProblemKind, Read, Sizes, Task
from flwr_fsl.protocol.roles.client import Update
from flwr_fsl.protocol.task_context import RefusalError
from flwr_fsl.submodels.declared_rows import checked_ids, declared_rows, voted_rows
from flwr_fsl.submodels.local_model import LocalModel

log = logging.getLogger("flwr.fsl")

_EMPTY_VOTE = (
    "The rows function returned an empty dict for privacy's vote, so this client votes for every "
    "row. If it meant that it has no data, epsilon does not hold for it: return an empty list for "
    "each table instead, or give FSLMod an examples function"
)

Handler: TypeAlias = Callable[[Message, Context], Message]
RowsFunction: TypeAlias = Callable[[Message, Context], Mapping[str, Any]]
ExamplesFunction: TypeAlias = Callable[[Message, Context], float]


@dataclass(frozen=True)
class ModOptions:
    """The arguments of `FSLMod`, which has the meaning of each."""

    rows: RowsFunction | None
    examples: ExamplesFunction | None
    compact: bool
    check_reads: bool = False


class HandlerWorker:
    """A client's `Worker`, for the length of one message.

    `values` has the fixed-point values of `rows`, as one (rows, width) array for each segment.
    """

    def __init__(
        self,
        options: ModOptions,
        node: Node,
        call: Call,
        message: Message,
        context: Context,
        handler: Handler,
    ) -> None:
        if call.handler_settings is None or call.request is None or not call.request.tasks:
            raise InputError("The request is not one for a client.")
        # With other segments than the model's, whether this client refuses a task could depend on
        # which rows it has.
        if call.handler_settings.layout.segments != call.request.setup.segments:
            raise InputError("The request's rows are not those of its model.")
        # The message's type chooses the handler. An evaluation in a train message would give away
        # the train handler's metrics, which a client with privacy must keep to itself.
        evaluates = any(is_evaluation(task) for task in call.request.tasks)
        if evaluates and not message.metadata.message_type.startswith(MessageType.EVALUATE):
            raise InputError("An evaluation must come in an evaluate message.")
        self._options = options
        self._message = message
        self._context = context
        self._handler = handler
        self._settings = call.handler_settings
        self._layout = call.handler_settings.layout
        self._messages = HandlerMessages(message, call)
        self.state = AppState(node, call, context)

    @property
    def arrays(self) -> Sizes:
        return self._layout.sizes

    @property
    def tables(self) -> list[str]:
        return [table.name for table in self._layout.tables]

    def declare(self, round: int) -> tuple[Rows, float | None]:
        """The rows that the app will train in this round, and its example count if it can tell."""
        self.state.restore()
        # If an earlier declaration could be undone only after this one fails, that would show.
        memory(self._context).pop("declared", None)
        self.state.undo_if_trained(round)
        before = self.state.records()
        with self.state.lent() as context:
            rows, examples = self._ask_rows(round, context)
        # `_undo_early_declaration` may need the state as it was.
        remembered = memory(self._context)
        remembered["declared"] = round
        remembered["undo"] = b"" if context.state == before else dump_state(before)
        return rows, examples

    def own_rows(self) -> Rows:
        """The rows that this client votes for in privacy's selection."""
        with self.state.lent(keep=False) as context:
            message = self._messages.without_model(SELECTION_ROUND)
            examples = self._ask_examples(message, context)
            if examples == 0:
                return _no_rows()
            wanted = self._options.rows(message, context) if self._options.rows else {}
            rows = voted_rows(self._layout, wanted, has_data=examples is not None)
            if self._options.rows and examples is None and not wanted:
                log.warning(_EMPTY_VOTE)
            return rows

    def train(
        self, round: int, rows: Rows, values: list[NDArray[np.int32]], examples: float | None
    ) -> Update:
        """Call the train handler, unless there are no examples, and save the app's state."""
        self._undo_early_declaration(round)
        with self.state.lent() as context:
            # A client without examples also takes the initial private arrays, which come only once.
            self._private_arrays(context)
            if examples == 0:
                update = Update(examples=0, metrics={})
            else:
                update = self._step(round, rows, values, context)
            if examples is not None and examples != update.examples:
                raise RefusalError(
                    ProblemKind.MISTAKE,
                    f"its handler's {self._settings.weight_key} differs from what its examples "
                    "function said. Make them agree, or leave that function out",
                )
            self._save(round, context)
        return update

    def evaluate(self, round: int, rows: Rows, values: list[NDArray[np.int32]]) -> Update:
        """Call the evaluate handler on the whole model, or on one piece of it."""
        model = LocalModel(self._layout, rows, values, compact=True)
        with_ids = self._options.compact or self._settings.in_pieces
        with self.state.lent() as context:
            message = self._message_for(round, model, context, with_ids=with_ids)
            return self._messages.measure(self._call_handler(message, context))

    def _ask_rows(self, round: int, context: Context) -> tuple[Rows, float | None]:
        message = self._messages.without_model(round)
        examples = self._ask_examples(message, context)
        if examples == 0:
            return _no_rows(), 0
        wanted = self._options.rows(message, context) if self._options.rows else {}
        ids = checked_ids(self._layout, wanted)
        return declared_rows(self._layout, ids, self._options.compact), examples

    def _ask_examples(self, message: Message, context: Context) -> float | None:
        if self._options.examples is None:
            return None
        count = self._options.examples(message, context)
        return example_count(count, source="its examples function")

    def _undo_early_declaration(self, round: int) -> None:
        """Take back what declaring the next round's rows did to the app's state.

        Those rows are declared early, and this round may still have to be trained after that. They
        are then declared again.
        """
        remembered = memory(self._context)
        if remembered.get("declared") != round + 1:
            return
        earlier_state = remembered.pop("undo", None)
        if isinstance(earlier_state, bytes) and earlier_state:
            self.state.adopt(load_state(earlier_state))

    def _step(
        self, round: int, rows: Rows, values: list[NDArray[np.int32]], context: Context
    ) -> Update:
        """Call the train handler, check what it changed, and keep the private arrays."""
        model = LocalModel(self._layout, rows, values, compact=self._options.compact)
        message = self._message_for(round, model, context, with_ids=self._options.compact)
        other_mods.check(
            internals.mods_in(self._handler),
            array_records=len(records_of(message.content, ArrayRecord)),
            undeclared_rows=bool(model.filled),
        )
        # The handler is only ever run again to find out what it does with undeclared rows.
        random_states = RandomStates() if model.filled else None
        reply = self._call_handler(message, context)
        update = self._messages.measure(reply)
        if not update.examples:
            return update
        if len(records_of(reply, ArrayRecord)) != 1:
            raise RefusalError(ProblemKind.MISTAKE, "its handler must reply with one ArrayRecord")

        def train_again(other: LocalModel) -> RecordDict:
            """Run the handler from the same state, and leave no trace of it."""
            assert random_states
            with random_states.replayed(), self.state.lent(keep=False) as scratch:
                other_message = self._message_for(round, other, scratch, with_ids=False)
                return self._call_handler(other_message, scratch)

        update.increments = model.increments(
            arrays_in(reply), again=lambda other: arrays_in(train_again(other))
        )
        update.decayed = model.decayed
        if self._options.check_reads:
            check_reads(model, reply, train_again)
        self._keep_private_arrays(reply, context)
        return update

    def _message_for(
        self, round: int, model: LocalModel, context: Context, *, with_ids: bool
    ) -> Message:
        private = self._private_arrays(context)
        return self._messages.with_model(round, model, private, with_ids=with_ids)

    def _call_handler(self, message: Message, context: Context) -> RecordDict:
        reply = self._handler(message, context)
        if reply.has_error():
            raise RefusalError(ProblemKind.REJECTED, f"its handler failed: {reply.error.reason}")
        return reply.content

    def _private_arrays(self, context: Context) -> ArrayRecord:
        """The client's private arrays. If it has none yet, it takes those that the message has."""
        if not self._layout.private and PRIVATE_RECORD not in context.state:
            return ArrayRecord()
        records = context.state.array_records
        if self._layout.private and PRIVATE_RECORD not in records:
            if PRIVATE_RECORD not in self._message.content:
                self.state.has_lost_private_arrays = True
                raise RefusalError(ProblemKind.FAILED, "its private parameters are gone")
            initial = self._message.content.array_records[PRIVATE_RECORD]
            records[PRIVATE_RECORD] = _truly_described(initial)
        private = records.get(PRIVATE_RECORD, ArrayRecord())
        add_new_rows(private, self._message, self._settings.grown)
        return private

    def _keep_private_arrays(self, reply: RecordDict, context: Context) -> None:
        """No name is added, or a later run's notices would show that this handler succeeded."""
        if not self._layout.private:
            return
        (trained,) = records_of(reply, ArrayRecord)
        held = context.state.array_records.get(PRIVATE_RECORD, ArrayRecord())
        for name in self._layout.private:
            if name in trained and name in held:
                held[name] = trained[name]

    def _save(self, round: int, context: Context) -> None:
        """Put the app's state into the state folder, if the client has one."""
        if not self.state.saved:
            return
        try:
            self.state.saved.save(round, context.state)
        except OSError as error:
            text = f"it cannot save its private state ({error.strerror})"
            raise RefusalError(ProblemKind.REJECTED, text) from None


def is_evaluation(task: Task) -> bool:
    if isinstance(task.order, Answer):
        return task.tag.phase is Phase.EVALUATE
    return isinstance(task.order, Read)


def _truly_described(record: ArrayRecord) -> ArrayRecord:
    """A copy in which each array has the type and the shape that its bytes have.

    A false shape could keep the state from being saved, but only until a handler succeeds and
    replaces that array. A refusal would then show on which clients the handler has succeeded.
    """
    described = ArrayRecord()
    for name, array in record.items():
        values = array.numpy()
        described[name] = Array(str(values.dtype), values.shape, array.stype, array.data)
    return described


def _no_rows() -> Rows:
    return np.zeros(0, np.uint32)
