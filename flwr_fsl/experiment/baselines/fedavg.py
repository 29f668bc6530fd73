"""Flower's own FedAvg, on the same client samples as FSL."""

import logging
import time
from collections.abc import Iterable, Sequence
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.recorder import Recorder
from flwr_fsl.flower.records import to_record, view_record
from flwr_fsl.flower.seeded_sample import sample
from flwr_fsl.flower.traffic import MeteredGrid

log = logging.getLogger("flwr.fsl")


class SeededFedAvg(FedAvg):
    """Samples by seed, and adds replies in the clients' order, so that a run can be repeated.

    `nodes` has the clients' node ids in order of partition.
    """

    title = "FedAvg"  # its name in warnings and errors

    def __init__(
        self, settings: Settings, grid: MeteredGrid, nodes: list[int], recorder: Recorder
    ) -> None:
        super().__init__()
        self._settings = settings
        self._grid = grid
        self._nodes = nodes
        self._recorder = recorder
        self._partitions = {node: partition for partition, node in enumerate(nodes)}
        self._round_began = 0.0
        self._model_before_round = ArrayRecord()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._begin_round(arrays)
        nodes = self._sample(server_round)
        return _messages(nodes, MessageType.TRAIN, server_round, arrays, config)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        errors = [reply.error.reason for reply in replies if reply.has_error()]
        self._report_failures(server_round, errors, answered=len(replies) - len(errors))

        arrays, metrics = super().aggregate_train(server_round, self._usable_in_order(replies))
        loss = metrics["loss"] if metrics else None
        self._end_round(server_round, clients=len(replies) - len(errors), loss=loss)
        if arrays:
            arrays = self._apply_server_lr(arrays)
        return arrays, metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        is_due = self._settings.clients_evaluate and self._settings.evaluates(server_round)
        nodes = self._nodes if is_due else []
        return _messages(nodes, MessageType.EVALUATE, server_round, arrays, config)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        metrics = super().aggregate_evaluate(server_round, self._usable_in_order(replies))
        self._recorder.evaluated(server_round, metrics or {})
        return metrics

    def _report_failures(self, round: int, errors: Sequence[str | None], answered: int) -> None:
        """Warn of each client's error, or stop the run if no client has answered."""
        if answered == 0:
            cause = errors[0] if errors else "no reply"
            raise RunStoppedError(
                f"Every client failed in {self.title}'s round {round} ({cause}). Mend the settings."
            )
        for reason in errors:
            log.warning("%s's round %d leaves out a client: %s", self.title, round, reason)

    def _apply_server_lr(self, average: ArrayRecord) -> ArrayRecord:
        """Scale the step from the round's first model to the clients' average."""
        rate = self._settings.server_lr
        if rate == 1:
            return average
        old = view_record(self._model_before_round)
        new = view_record(average)
        return to_record({name: old[name] + rate * (new[name] - old[name]) for name in new})

    def _begin_round(self, arrays: ArrayRecord) -> None:
        self._model_before_round = arrays
        self._grid.take()  # The traffic of the last evaluation is no part of this round.
        self._round_began = time.perf_counter()

    def _end_round(self, round: int, **facts: Any) -> None:
        seconds = time.perf_counter() - self._round_began
        bytes_per_client = self._grid.take().total() / self._settings.per_round
        self._recorder.trained(round, seconds, bytes_per_client=bytes_per_client, **facts)

    def _sample(self, round: int) -> list[int]:
        return sample(self._nodes, self._settings.per_round, self._settings.seed, round)

    def _usable_in_order(self, replies: Iterable[Message]) -> list[Message]:
        """FedAvg divides by the total of examples, so clients that have none are left out."""
        usable = [
            reply
            for reply in replies
            if reply.has_content() and reply.content["metrics"]["num-examples"]
        ]
        return self._in_order(usable)

    def _in_order(self, replies: Iterable[Message]) -> list[Message]:
        return sorted(replies, key=lambda reply: self._partitions[reply.metadata.src_node_id])


def _messages(
    nodes: list[int], message_type: str, round: int, arrays: ArrayRecord, config: ConfigRecord
) -> list[Message]:
    config["server-round"] = round
    content = RecordDict({"arrays": arrays, "config": config})
    return [Message(content, node, message_type) for node in nodes]
