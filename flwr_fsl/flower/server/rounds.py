"""The loop of `FSL.start`: train, evaluate and report to the callback, round after round."""

import copy
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec
from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp.strategy import Result

from flwr_fsl.flower.server import logs
from flwr_fsl.flower.server.run import Run
from flwr_fsl.flower.server.steps import Steps
from flwr_fsl.protocol.store import Entry
from flwr_fsl.protocol.tally import Metrics

log = logging.getLogger("flwr.fsl")


@dataclass(frozen=True)
class RoundReport:
    """One round, after its evaluation. Metrics that the round does not have are None."""

    round: int
    train_metrics: MetricRecord | None
    evaluate_metrics: MetricRecord | None  # from the clients
    server_metrics: MetricRecord | None  # from evaluate_fn
    costs: dict[str, Any]  # as in `FSL.costs`
    events: dict[str, Any]  # as `FSL.events`, so counted since the run began


Callback = Callable[[RoundReport], bool | None]
EvaluateFunction = Callable[[int, ArrayRecord], MetricRecord | None]


@dataclass
class Rounds:
    """Takes an open run to round `num_rounds`, or to where the callback ends it.

    `note_privacy` is called whenever the run may have spent more of its privacy budget.
    """

    run: Run
    steps: Steps
    num_rounds: int
    evaluate_every: int
    evaluate_fn: EvaluateFunction | None
    callback: Callback | None
    note_privacy: Callable[[], None]

    def run_all(self) -> Result:
        result = Result()
        self.steps.begin(self.num_rounds)
        self.note_privacy()

        # A resumed run may have stopped between its last commit and that round's evaluation.
        if self._is_evaluated(self.run.committed):
            self._evaluate(self.run.committed, result)

        for round in range(self.run.committed + 1, self.num_rounds + 1):
            entry = self._train(round)
            if self._is_evaluated(round):
                self._evaluate(round, result)
            if self._callback_says_stop(entry, result):
                log.info("The callback ends the run after round %d", round)
                # This is now the last round, which is always evaluated.
                if not self._is_evaluated(round):
                    self._evaluate(round, result)
                break

        self.run.finish(result)
        return result

    def _train(self, round: int) -> Entry:
        log.info("")
        log.info("[ROUND %d/%d]", round, self.num_rounds)
        entry = self.steps.train(another=round < self.num_rounds)
        self.note_privacy()
        logs.trained(
            entry,
            self.run.costs[round],
            self.run.layout,
            private=self.run.instructions.private,
            sent_private=len(self.run.sent_private),
        )
        return entry

    def _is_evaluated(self, round: int) -> bool:
        return round % self.evaluate_every == 0 or round == self.num_rounds

    def _evaluate(self, round: int, result: Result) -> None:
        """Evaluate the last committed round on the clients, and then with `evaluate_fn`."""
        client_metrics = self.steps.evaluate()
        if client_metrics is not None:
            log.info("\t└──> Evaluation on the clients: %s", client_metrics)

        if self.evaluate_fn:
            server_metrics = self.evaluate_fn(round, self.run.read_model())
            log.info("\t└──> Global evaluation of round %d: %s", round, server_metrics)
            if server_metrics is not None:
                result.evaluate_metrics_serverapp[round] = server_metrics

    def _callback_says_stop(self, entry: Entry, result: Result) -> bool:
        """Report a round to the callback. It gets copies, so it cannot change the run's records."""
        if not self.callback:
            return False
        round = entry.commit.round
        report = RoundReport(
            round=round,
            train_metrics=_metric_record(entry.train_metrics),
            evaluate_metrics=_metric_record(entry.evaluate_metrics),
            server_metrics=result.evaluate_metrics_serverapp.get(round),
            costs=copy.deepcopy(self.run.costs[round]),
            events=copy.deepcopy(msgspec.structs.asdict(self.run.events)),
        )
        return _is_true(self.callback(report))


def _metric_record(metrics: Metrics | None) -> MetricRecord | None:
    return MetricRecord(dict(metrics)) if metrics else None


def _is_true(answer: object) -> bool:
    """Whether this is the True of Python, NumPy or torch.

    Other true values do not count, because a callback such as `file.write` returns a number
    without meaning to stop the run.
    """
    is_boolean = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
    return is_boolean and bool(answer)
