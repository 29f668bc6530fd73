"""Calls an app's ordinary handlers on the protocol's behalf."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MessageType, RecordDict
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.flower import internals
from flwr_fsl.flower.calls import APP_RECORDS, CONFIG_RECORD, PRIVATE_RECORD, Call
from flwr_fsl.flower.node import other_mods
from flwr_fsl.flower.node.app_state import AppState
from flwr_fsl.flower.node.identity import Node, memory
from flwr_fsl.flower.node.private_state import dump_state, load_state
from flwr_fsl.flower.node.read_check import RandomStates, arrays_in, check_reads
from flwr_fsl.flower.records import from_record, to_record
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows, unpack_rows
from flwr_fsl.protocol.messages import Answer, Blob, Phase, ProblemKind, Read, Sizes
from flwr_fsl.protocol.roles.client import Update
from flwr_fsl.protocol.task_context import RefusalError
from flwr_fsl.submodels.declared_rows import checked_ids, declared_rows, voted_rows
from flwr_fsl.submodels.local_model import LocalModel

# A handler's message may have these records, which hold row ids by table.
ROWS_RECORD = "rows"
SELECTED_RECORD = "selected"

_SELECTION_ROUND = 0  # the `server-round` with which the app is asked for its vote

Handler: TypeAlias = Callable[[Message, Context], Message]
RowsFunction: TypeAlias = Callable[[Message, Context], Mapping[str, Any]]
ExamplesFunction: TypeAlias = Callable[[Message, Context], float]


@dataclass(frozen=True)
class ModOptions:
    """What the user told the mod."""

    rows: RowsFunction | None
    examples: ExamplesFunction | None
    compact: bool
    check_reads: bool = False


class HandlerWorker:
    """A `Worker` for the length of one message."""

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
        # Or whether it refuses a task would depend on its rows.
        if call.handler_settings.layout.segments != call.request.setup.segments:
            raise InputError("The request's rows are not those of its model.")
        # The message's type chooses the handler, and the train handler's metrics are private.
        evaluates = any(
            isinstance(task.order, Read)
            or (isinstance(task.order, Answer) and task.tag.phase is Phase.EVALUATE)
            for task in call.request.tasks
        )
        if evaluates and not message.metadata.message_type.startswith(MessageType.EVALUATE):
            raise InputError("An evaluation must come in an evaluate message.")
        self._options, self._message, self._handler = options, message, handler
        self._call, self._request, self._handlers = call, call.request, call.handler_settings
        self._layout, self._context = call.handler_settings.layout, context
        self.state = AppState(node, call, context)
        self._saved = self.state.saved

    @property
    def arrays(self) -> Sizes:
        return self._layout.sizes

    @property
    def tables(self) -> list[str]:
        return [table.name for table in self._layout.tables]

    def declare(self, round: int) -> tuple[Rows, float | None]:
        self.state.restore()
        self.state.undo_if_trained(round)
        before = self.state.records()
        with self.state.lent() as context:
            rows, examples = self._ask_rows(round, context)
        kept = memory(self._context)
        kept["declared"] = round
        kept["undo"] = b"" if context.state == before else dump_state(before)
        return rows, examples

    def own_rows(self) -> Rows:
        """The rows that this client votes for in privacy's selection."""
        with self.state.lent(keep=False) as context:
            message = self._inner(_SELECTION_ROUND, {})
            if self._ask_examples(message, context) == 0:
                return _no_rows()
            if self._options.rows is None:
                return voted_rows(self._layout, wanted=None)
            wanted = self._options.rows(message, context)
            return voted_rows(self._layout, checked_ids(self._layout, wanted))

    def _ask_rows(self, round: int, context: Context) -> tuple[Rows, float | None]:
        """What the app's functions say: the round's rows, and perhaps its example count."""
        message = self._inner(round, {})
        examples = self._ask_examples(message, context)
        if examples == 0:
            return _no_rows(), 0
        wanted = self._options.rows(message, context) if self._options.rows else {}
        ids = checked_ids(self._layout, wanted)
        return declared_rows(self._layout, ids, self._options.compact), examples

    def _ask_examples(self, message: Message, context: Context) -> float | None:
        if self._options.examples is None:
            return None
        return _count(self._options.examples(message, context), "its examples function")

    def train(
        self, round: int, rows: Rows, values: list[NDArray[np.int32]], examples: float | None
    ) -> Update:
        # The next round's rows are declared early. If this round has to be trained after that,
        # take back what declaring them did to the state; they will be declared again.
        kept = memory(self._context)
        undo = kept.pop("undo", None) if kept.get("declared") == round + 1 else None
        if undo and isinstance(undo, bytes):
            self.state.adopt(load_state(undo))
        with self.state.lent() as context:
            self._private(context)
            update = Update(0, {}) if examples == 0 else self._step(round, rows, values, context)
            if examples not in (None, update.examples):
                raise RefusalError(
                    ProblemKind.MISTAKE,
                    f"its handler's {self._handlers.weight_key} differs from what its examples "
                    "function said. Make them agree, or leave that function out",
                )
            try:
                if self._saved:
                    self._saved.save(round, context.state)
            except OSError as error:
                text = f"it cannot save its private state ({error.strerror})"
                raise RefusalError(ProblemKind.REJECTED, text) from None
        return update

    def _step(
        self, round: int, rows: Rows, values: list[NDArray[np.int32]], context: Context
    ) -> Update:
        model = LocalModel(self._layout, rows, values, self._options.compact)
        message = self._message_for(round, model, context, self._options.compact)
        mods = internals.mods_in(self._handler)
        other_mods.check(mods, len(message.content.array_records), bool(model.filled))
        states = RandomStates() if model.filled else None
        content = self._reply_to(message, context)
        update = self._measure(content)
        if not update.examples:
            return update
        if len(content.array_records) != 1:
            raise RefusalError(ProblemKind.MISTAKE, "its handler must reply with one ArrayRecord")

        def again(other: LocalModel) -> RecordDict:
            """Run the handler from the same state, and leave no trace of it."""
            assert states
            with states.replayed(), self.state.lent(keep=False) as scratch:
                return self._reply_to(self._message_for(round, other, scratch, False), scratch)

        (record,) = content.array_records.values()
        update.increments = model.increments(from_record(record), lambda m: arrays_in(again(m)))
        update.decayed = model.decayed
        if self._options.check_reads:
            check_reads(model, content, again)
        self._keep_private(record, context)
        return update

    def evaluate(self, round: int, rows: Rows, values: list[NDArray[np.int32]]) -> Update:
        model = LocalModel(self._layout, rows, values, compact=True)
        with self.state.lent() as context:
            with_rows = self._options.compact or self._handlers.in_pieces
            message = self._message_for(round, model, context, with_rows)
            return self._measure(self._reply_to(message, context))

    def _message_for(
        self, round: int, model: LocalModel, context: Context, with_rows: bool
    ) -> Message:
        arrays = model.arrays | from_record(self._private(context))
        records = {self._handlers.arrays_key: to_record(self._layout.named(arrays))}
        if with_rows:
            records[ROWS_RECORD] = to_record(self._layout.named(model.ids))
        return self._inner(round, records)

    def _reply_to(self, message: Message, context: Context) -> RecordDict:
        reply = self._handler(message, context)
        if reply.has_error():
            raise RefusalError(ProblemKind.REJECTED, f"its handler failed: {reply.error.reason}")
        return reply.content

    def _inner(self, round: int, records: Mapping[str, ArrayRecord]) -> Message:
        """The message that FedAvg would have sent."""
        sent = self._message.content.config_records.get(CONFIG_RECORD, ConfigRecord())
        config = ConfigRecord({**sent, "server-round": round})
        inner = copy.copy(self._message)
        further = {
            name.removeprefix(APP_RECORDS): copy.deepcopy(record)
            for name, record in self._message.content.items()
            if name.startswith(APP_RECORDS)
        }
        inner.content = RecordDict({**records, self._handlers.config_key: config, **further})
        if round and self._request.setup.parameters.privacy:
            inner.content[SELECTED_RECORD] = self._selected()
        return inner

    def _selected(self) -> ArrayRecord:
        plan = getattr(self._request.tasks[0].order, "plan", None)
        blob = self._call.selected or (plan.reading.rows if plan and plan.reading else Blob())
        ids = self._layout.ids(unpack_rows(blob, self._request.setup))
        return to_record(self._layout.named(dict(zip(self.tables, ids, strict=True))))

    def _measure(self, content: RecordDict) -> Update:
        key, records = self._handlers.weight_key, list(content.metric_records.values())
        if len(records) != 1 or key not in records[0]:
            raise RefusalError(
                ProblemKind.MISTAKE, f"its handler must reply with one MetricRecord that has {key}"
            )
        metrics: dict[str, Any] = dict(records[0])
        return Update(_count(metrics.pop(key), f"its handler's {key}"), metrics)

    def _private(self, context: Context) -> ArrayRecord:
        records = context.state.array_records
        if self._layout.private and PRIVATE_RECORD not in records:
            if PRIVATE_RECORD not in self._message.content:
                self.state.has_lost_private_arrays = True
                raise RefusalError(ProblemKind.FAILED, "its private parameters are gone")
            records[PRIVATE_RECORD] = copy.deepcopy(
                self._message.content.array_records[PRIVATE_RECORD]
            )
        return records.get(PRIVATE_RECORD, ArrayRecord())

    def _keep_private(self, trained: ArrayRecord, context: Context) -> None:
        for name in self._layout.private:
            if name in trained:
                context.state.array_records[PRIVATE_RECORD][name] = trained[name]


def _no_rows() -> Rows:
    return np.zeros(0, np.uint32)


def _count(value: Any, source: str) -> float:
    number = isinstance(value, int | float | np.integer | np.floating)
    if not (number and 0 <= value <= tally.MAX_EXAMPLES):
        raise RefusalError(
            ProblemKind.MISTAKE, f"{source} must give a number from 0 to {tally.MAX_EXAMPLES}"
        )
    return tally.exact(float(value))
