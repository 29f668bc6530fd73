"""The messages that an app's handlers and functions get, and the figures in their replies."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict

from flwr_fsl.flower.calls import APP_RECORDS, CONFIG_RECORD, Call
from flwr_fsl.flower.records import find_record, from_record, records_of, to_record
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows, unpack_rows
from flwr_fsl.protocol.messages import Blob, ProblemKind
from flwr_fsl.protocol.roles.client import Update
from flwr_fsl.protocol.task_context import RefusalError
from flwr_fsl.submodels.local_model import LocalModel
from flwr_fsl.submodels.votes import votes_by_table

# A handler's message may have these records, which hold row ids by table.
ROWS_RECORD = "rows"
SELECTED_RECORD = "selected"
VOTES_RECORD = "votes"  # has the noisy vote of each selected id

SELECTION_ROUND = 0  # the `server-round` with which the app is asked for its vote


class HandlerMessages:
    """Turns the coordinator's message into those that FedAvg would have sent."""

    def __init__(self, message: Message, call: Call) -> None:
        assert call.request and call.handler_settings
        self._message = message
        self._call = call
        self._request = call.request
        self._settings = call.handler_settings
        self._layout = call.handler_settings.layout

    def without_model(self, round: int) -> Message:
        """The message for the `rows` and `examples` functions."""
        return self._with_records(round, {})

    def with_model(
        self, round: int, model: LocalModel, private: ArrayRecord, *, with_ids: bool
    ) -> Message:
        """The message for a handler. `with_ids` adds the ids of the rows that each table has."""
        # If a held array took a shared one's place, it would leave as that array's increment.
        arrays = from_record(private) | model.arrays
        records = {self._settings.arrays_key: to_record(self._layout.named(arrays))}
        if with_ids:
            records[ROWS_RECORD] = to_record(self._layout.named(model.ids))
        return self._with_records(round, records)

    def measure(self, reply: RecordDict) -> Update:
        """The example count and the metrics in a handler's reply."""
        key = self._settings.weight_key
        records = records_of(reply, MetricRecord)
        if len(records) != 1 or key not in records[0]:
            raise RefusalError(
                ProblemKind.MISTAKE, f"its handler must reply with one MetricRecord that has {key}"
            )
        metrics: dict[str, Any] = dict(records[0])
        examples = example_count(metrics.pop(key), source=f"its handler's {key}")
        return Update(examples, metrics)

    def _with_records(self, round: int, records: Mapping[str, ArrayRecord]) -> Message:
        sent = self._message.content
        sent_config = find_record(sent, CONFIG_RECORD, ConfigRecord) or ConfigRecord()
        content = RecordDict({**records})
        content[self._settings.config_key] = ConfigRecord(
            {**dict(sent_config.items()), "server-round": round}
        )
        for name, record in sent.items():
            if name.startswith(APP_RECORDS):
                content[name.removeprefix(APP_RECORDS)] = copy.deepcopy(record)
        if self._request.setup.parameters.privacy and round != SELECTION_ROUND:
            rows = unpack_rows(self._selected_rows(), self._request.setup)
            content[SELECTED_RECORD] = self._selected_ids(rows)
            # An app may send a record of its own under this name, and keeps that.
            if VOTES_RECORD not in content:
                packed = self._call.votes.data if self._call.votes else b""
                votes = votes_by_table(self._layout, rows, packed)
                content[VOTES_RECORD] = to_record(self._layout.named(votes))

        message = copy.copy(self._message)
        message.content = content
        return message

    def _selected_ids(self, rows: Rows) -> ArrayRecord:
        names = [table.name for table in self._layout.tables]
        ids = dict(zip(names, self._layout.ids(rows), strict=True))
        return to_record(self._layout.named(ids))

    def _selected_rows(self) -> Blob:
        """An evaluation has the selected rows in its call, and a write has them in its plan."""
        if self._call.selected:
            return self._call.selected
        plan = getattr(self._request.tasks[0].order, "plan", None)
        if plan and plan.reading:
            rows: Blob = plan.reading.rows
            return rows
        return Blob()


def example_count(value: Any, source: str) -> float:
    """Check a count that the app gave. `source` says where it came from, for the refusal."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not (is_number and 0 <= value <= tally.MAX_EXAMPLES):
        raise RefusalError(
            ProblemKind.MISTAKE, f"{source} must give a number from 0 to {tally.MAX_EXAMPLES}"
        )
    return tally.exact(float(value))
