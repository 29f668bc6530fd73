"""Flower's own FedAvg, on the same client samples as FSL."""

import logging
import time
from collections.abc import Iterable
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
    """Samples by seed, and adds replies in the clients' order, so that a run can be repeated."""

    def __init__(
        self, settings: Settings, grid: MeteredGrid, nodes: list[int], recorder: Recorder
    ) -> None:
        super().__init__()
        self._grid, self._began = grid, 0.0
        self._settings, self._nodes, self._recorder = settings, nodes, recorder
        self._places = {node: place for place, node in enumerate(nodes)}

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._begin_round(arrays)
        return _messages(
            self._sample(server_round), MessageType.TRAIN, server_round, arrays, config
        )

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        errors = [reply.error.reason for reply in replies if reply.has_error()]
        if len(errors) == len(replies):
            raise RunStoppedError(
                f"Every client failed in FedAvg's round {server_round} "
                f"({errors[0] if errors else 'no reply'}). Mend the settings."
            )
        for reason in errors:
            log.warning("FedAvg's round %d leaves out a client: %s", server_round, reason)
        arrays, metrics = super().aggregate_train(server_round, self._useful(replies))
        loss = metrics["loss"] if metrics else None
        self._end_round(server_round, clients=len(replies) - len(errors), loss=loss)
        return arrays and self._scaled(arrays), metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        nodes = self._nodes if self._settings.evaluates(server_round) else []
        return _messages(nodes, MessageType.EVALUATE, server_round, arrays, config)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        metrics = super().aggregate_evaluate(server_round, self._useful(replies))
        self._recorder.evaluated(server_round, metrics or {})
        return metrics

    def _scaled(self, average: ArrayRecord) -> ArrayRecord:
        if (rate := self._settings.server_lr) == 1:
            return average
        old, new = view_record(self._before), view_record(average)
        return to_record({name: old[name] + rate * (new[name] - old[name]) for name in new})

    def _begin_round(self, arrays: ArrayRecord) -> None:
        self._before = arrays
        self._grid.take()
        self._began = time.perf_counter()

    def _end_round(self, round: int, **facts: Any) -> None:
        seconds, sent = time.perf_counter() - self._began, self._grid.take().total()
        self._recorder.trained(
            round, seconds, bytes_per_client=sent / self._settings.per_round, **facts
        )

    def _sample(self, round: int) -> list[int]:
        return sample(self._nodes, self._settings.per_round, self._settings.seed, round)

    def _useful(self, replies: Iterable[Message]) -> list[Message]:
        """FedAvg divides by the total of examples, so those who have none are left out."""
        kept = [r for r in replies if r.has_content() and r.content["metrics"]["num-examples"]]
        return sorted(kept, key=lambda reply: self._places[reply.metadata.src_node_id])


def _messages(
    nodes: list[int], kind: str, round: int, arrays: ArrayRecord, config: ConfigRecord
) -> list[Message]:
    config["server-round"] = round
    content = RecordDict({"arrays": arrays, "config": config})
    return [Message(content, node, kind) for node in nodes]
