"""Submodel learning with no protection: FSL's samples and averaging, with all sent in the clear.

A round has two exchanges. Each client first names its rows and its count of examples. It is then
sent just those rows and the dense arrays, and returns what training has added to them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from flwr.app import (
    ArrayRecord,
    ConfigRecord,
    Context,
    Message,
    MessageType,
    MetricRecord,
    RecordDict,
)
from flwr.serverapp import Grid
from numpy.typing import NDArray

from flwr_fsl.experiment.baselines.fedavg import SeededFedAvg
from flwr_fsl.flower.node.handler_messages import ROWS_RECORD
from flwr_fsl.flower.node.worker import ExamplesFunction, Handler, RowsFunction
from flwr_fsl.flower.records import array_record, from_record, to_record, view_record
from flwr_fsl.protocol.weighting import WEIGHTINGS
from flwr_fsl.submodels.layout import Arrays

# An empty record of this name marks the strategy's messages. Between a round's two exchanges, a
# client's state has its rows under the same name.
RECORD = "unmasked"
_EXAMPLES = "num-examples"


class UnmaskedMod:
    """A client's side. It takes the functions of `FSLMod`, and calls the handler as `compact`."""

    def __init__(self, rows: RowsFunction, examples: ExamplesFunction) -> None:
        self._rows = rows
        self._examples = examples

    def __call__(self, message: Message, context: Context, call_next: Handler) -> Message:
        if "arrays" in message.content:
            return self._train(message, context, call_next)
        return self._declare(message, context)

    def _declare(self, message: Message, context: Context) -> Message:
        examples = self._examples(message, context)
        content = RecordDict({"metrics": MetricRecord({_EXAMPLES: examples})})
        if examples > 0:
            wanted = self._rows(message, context)
            rows = {table: np.unique(ids).astype(np.uint32) for table, ids in wanted.items()}
            content[ROWS_RECORD] = to_record(rows)
            context.state[RECORD] = content[ROWS_RECORD]
        return Message(content, reply_to=message)

    def _train(self, message: Message, context: Context, handler: Handler) -> Message:
        before = view_record(array_record(message.content, "arrays"))
        message.content[ROWS_RECORD] = context.state.pop(RECORD)
        reply = handler(message, context)

        after = view_record(array_record(reply.content, "arrays"))
        increments = {name: after[name] - before[name] for name in before}
        for name, increment in increments.items():
            if not np.isfinite(increment).all():
                raise FloatingPointError(f"its update of {name} has NaN or infinity")
        reply.content["arrays"] = to_record(increments)
        return reply


class _Declared(NamedTuple):
    """What a client said in a round's first exchange."""

    rows: Arrays  # the sorted ids, by table
    examples: float


class _Average:
    """The weighted sum of a round's increments.

    As in FSL, the weights follow from what the clients declared. So a client that fails after
    that keeps its share, and adds nothing.
    """

    def __init__(self, model: Arrays, clients: list[_Declared], weighting: str) -> None:
        self._weighting = WEIGHTINGS[weighting]
        self.sums = {name: np.zeros(array.shape, np.float64) for name, array in model.items()}
        self._total = sum(self._part(client) for client in clients)

        # With `per_row`, this has for each table how many clients declared each row.
        self._counts: dict[str, NDArray[np.intp]] = {}
        if self._weighting.counts_rows and clients:
            for table in clients[0].rows:
                declared = np.concatenate([client.rows[table] for client in clients])
                self._counts[table] = np.bincount(declared)

    def add(self, client: _Declared, increments: Arrays) -> None:
        weight = np.float64(self._part(client) / self._total)
        for name, increment in increments.items():
            rows = client.rows.get(name)
            if rows is None:
                self.sums[name] += increment * weight
            elif name in self._counts:
                self.sums[name][rows] += increment / self._counts[name][rows, np.newaxis]
            else:
                self.sums[name][rows] += increment * weight

    def _part(self, client: _Declared) -> float:
        if self._weighting.counts_rows:
            return 1
        return self._weighting.reported(client.examples)


class Unmasked(SeededFedAvg):
    """Gives FSL's model up to rounding, and evaluates as FedAvg does. It protects nothing."""

    title = "unmasked"
    _trained: ArrayRecord  # the model after the latest round

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Flower gives a strategy one exchange a round. So this runs both, and leaves it none."""
        self._begin_round(arrays)
        config["server-round"] = server_round
        self._trained = self._train_round(server_round, arrays, config)
        return []

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, None]:
        return self._trained, None

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """As in FSL, `uniform` weighs all clients alike in the metrics too."""
        weighting = WEIGHTINGS[self._settings.protocol.weighting]
        usable = self._usable_in_order(replies)
        for reply in usable:
            metrics = reply.content.metric_records["metrics"]
            metrics[_EXAMPLES] = weighting.reported(_examples(reply))
        return super().aggregate_evaluate(server_round, usable)

    def _train_round(self, round: int, arrays: ArrayRecord, config: ConfigRecord) -> ArrayRecord:
        model = from_record(arrays)
        nodes = self._sample(round)
        declared = self._ask_for_rows(round, nodes, config)
        # A client without data has answered, and has nothing to train.
        with_data = {node: client for node, client in declared.items() if client.examples > 0}
        average = _Average(model, list(with_data.values()), self._settings.protocol.weighting)

        orders = []
        for node, client in with_data.items():
            own = {name: model[name][rows] for name, rows in client.rows.items()}
            orders.append(_message(node, config, arrays=to_record(model | own)))
        replies = self._exchange(round, orders)
        for reply in replies:
            client = with_data[reply.metadata.src_node_id]
            average.add(client, view_record(array_record(reply.content, "arrays")))

        for name, step in average.sums.items():
            model[name] += self._settings.server_lr * step
        trained = to_record(model)
        failed = len(orders) - len(replies)
        self._end_round(round, clients=len(declared) - failed, loss=self._mean_loss(replies))
        return trained

    def _ask_for_rows(
        self, round: int, nodes: list[int], config: ConfigRecord
    ) -> dict[int, _Declared]:
        declared = {}
        for reply in self._exchange(round, [_message(node, config) for node in nodes]):
            rows = {}
            if ROWS_RECORD in reply.content:
                rows = from_record(array_record(reply.content, ROWS_RECORD))
            declared[reply.metadata.src_node_id] = _Declared(rows, _examples(reply))
        return declared

    def _exchange(self, round: int, messages: list[Message]) -> list[Message]:
        """The replies of the clients that did not fail, in the clients' order."""
        if not messages:
            return []
        replies = self._grid.send_and_receive(messages, timeout=self._settings.timeout)
        errors = [reply.error.reason for reply in replies if reply.has_error()]
        self._report_failures(round, errors, answered=len(replies) - len(errors))
        return self._in_order(reply for reply in replies if reply.has_content())

    def _mean_loss(self, replies: list[Message]) -> float | None:
        if not replies:
            return None
        weighting = WEIGHTINGS[self._settings.protocol.weighting]
        weights = [weighting.reported(_examples(reply)) for reply in replies]
        losses = [reply.content["metrics"]["loss"] for reply in replies]
        return float(np.average(np.array(losses), weights=weights))


def _message(node: int, config: ConfigRecord, **records: ArrayRecord) -> Message:
    content = RecordDict({RECORD: ConfigRecord(), "config": config, **records})
    return Message(content, node, MessageType.TRAIN)


def _examples(reply: Message) -> float:
    return float(str(reply.content["metrics"][_EXAMPLES]))
