"""FedAvg for rounds whose replies are too large to hold all at once."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid

from flwr_fsl.experiment.baselines.fedavg import SeededFedAvg
from flwr_fsl.experiment.config.data import load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.flower.polling import Inbox
from flwr_fsl.flower.records import array_record, to_record, view_record
from flwr_fsl.submodels.layout import Arrays

# Flower's own FedAvg holds all of a round's replies. It is used while they have at most this size.
MOST_HELD_BYTES = 2**32
# A window is as many clients as have about this many bytes in their replies.
WINDOW_BYTES = 2**28


def needs_windows(settings: Settings, items: int) -> bool:
    values = sum(math.prod(shape) for shape in settings.architecture.shapes(items).values())
    return settings.per_round * values * np.dtype(np.float32).itemsize > MOST_HELD_BYTES


class WindowedFedAvg(SeededFedAvg):
    """Sends a round's messages window by window, and adds up the replies as they come.

    It does Flower's arithmetic in Flower's order, so the model is the same bit for bit. For that
    it takes the round's total of examples from the data. If a client fails, the sum is scaled
    afterwards, which gives Flower's model up to rounding.
    """

    _outcome: tuple[ArrayRecord | None, MetricRecord | None]  # of the latest round

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Runs the whole round, and leaves Flower no message to send."""
        messages = list(super().configure_train(server_round, arrays, config, grid))
        expected_examples = sum(self._examples_of(message) for message in messages)
        per_window = max(1, WINDOW_BYTES // arrays.count_bytes())

        average: Arrays = {}
        replies = []
        for window in self._replies_by_window(messages, per_window):
            for reply in self._usable_in_order(window):
                _add(average, reply, weight=_examples_in(reply) / expected_examples)
            for reply in window:
                if reply.has_content():
                    del reply.content["arrays"]
            replies += window
        self._outcome = self._finish(server_round, average, replies, expected_examples)
        return []

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        return self._outcome

    def _examples_of(self, message: Message) -> int:
        partition = self._partitions[message.metadata.dst_node_id]
        return len(load_shard(self._settings, partition).history)

    def _replies_by_window(
        self, messages: list[Message], per_window: int
    ) -> Iterator[list[Message]]:
        """The next window is always under way, so that clients work while the server adds."""
        inbox = Inbox(self._grid)
        pending: set[str] = set()
        for start in range(0, len(messages), per_window):
            message_ids = self._grid.push_messages(messages[start : start + per_window])
            yield list(inbox.collect(pending, self._settings.timeout))
            # A message that could not be pushed has no id.
            pending = {message_id for message_id in message_ids if message_id}
        yield list(inbox.collect(pending, self._settings.timeout))

    def _finish(
        self, round: int, average: Arrays, replies: list[Message], expected_examples: int
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        errors = [reply.error.reason for reply in replies if reply.has_error()]
        answered = len(replies) - len(errors)
        self._report_failures(round, errors, answered)
        usable = self._usable_in_order(replies)
        if not usable:
            self._end_round(round, clients=answered, loss=None)
            return None, None

        examples = sum(_examples_in(reply) for reply in usable)
        for values in average.values():
            values *= expected_examples / examples
        contents = [reply.content for reply in usable]
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        self._end_round(round, clients=answered, loss=metrics["loss"])
        return self._apply_server_lr(to_record(average)), metrics


def _add(average: Arrays, reply: Message, weight: float) -> None:
    for name, values in view_record(array_record(reply.content, "arrays")).items():
        if name in average:
            average[name] += values * weight
        else:
            average[name] = values * weight


def _examples_in(reply: Message) -> int:
    return int(str(reply.content["metrics"]["num-examples"]))
