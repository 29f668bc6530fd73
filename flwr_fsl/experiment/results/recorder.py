"""One strategy's rounds: stored, shown as they pass, and summed up at the end."""

import statistics
from collections.abc import Callable, Mapping
from typing import Any

from flwr_fsl.experiment.results.display import accuracy
from flwr_fsl.experiment.results.log_stream import Say
from flwr_fsl.experiment.results.memory import MemoryWatch
from flwr_fsl.experiment.results.outputs import Outputs, Row
from flwr_fsl.progress import Progress
from flwr_fsl.recsys.ranking import ALL_METRICS

_FSL_COSTS = ("bytes_per_ordinary_client", "bytes_per_router", "bytes_per_database", "exchanges")


class Recorder:
    """Adds a strategy's lines to the run's metrics file, and shows each round to the user."""

    def __init__(self, strategy: str, rounds: int, outputs: Outputs, say: Say) -> None:
        self._strategy = strategy
        self._rounds = rounds
        self._outputs = outputs
        self._say = say
        # A caller that reports long waits puts its `Progress` here, and each round resets that.
        self.progress = Progress()

    def trained(self, round: int, seconds: float, **facts: Any) -> None:
        self.add(round, seconds=seconds, memory_mb=MemoryWatch.now(), **facts)
        self.progress.reached()
        shown = [f"{seconds:.2f} s", f"{facts['clients']} clients"]
        if "union" in facts:
            shown.append(f"union {facts['union_fraction']:.1%} of the rows")
        if facts.get("loss") is not None:
            shown.append(f"loss {facts['loss']:.4f}")
        self._show(round, shown)

    def evaluated(self, round: int, metrics: Mapping[str, Any]) -> None:
        if metrics:
            self.add(round, **metrics)
            self._show(round, accuracy(metrics))

    def is_evaluated(self, round: int) -> bool:
        """Whether the metrics file has an accuracy for this round."""
        for row in self._outputs.metrics():
            if row["strategy"] == self._strategy and row["round"] == round:
                return any(name in row for name in ALL_METRICS)
        return False

    def rounds_with(self, name: str) -> set[int]:
        """The rounds for which the metrics file has this fact."""
        own_rows = (row for row in self._outputs.metrics() if row["strategy"] == self._strategy)
        return {row["round"] for row in own_rows if name in row}

    def add(self, round: int, **facts: Any) -> None:
        """Store facts about a round without showing them."""
        self._outputs.add_metrics({"strategy": self._strategy, "round": round, **facts})

    def summary(self) -> dict[str, Any]:
        """This strategy's results. It also leaves the metrics file with one line for each round."""
        rows = self._tidy_metrics()
        # The first round loads torch and the data, so it counts only if no other was timed.
        typical_rows = [row for row in rows[1:] if "seconds" in row]
        if not typical_rows:
            typical_rows = rows

        summary: dict[str, Any] = {"rounds": len(rows)}
        for name in ALL_METRICS:
            summary[name] = rows[-1].get(name)
        summary["seconds_per_round"] = _average(typical_rows, "seconds", statistics.median)
        summary["bytes_per_client"] = _average(rows, "bytes_per_client", statistics.fmean)
        if self._strategy == "fsl":
            summary["union_fraction"] = _average(rows, "union_fraction", statistics.fmean)
            for name in _FSL_COSTS:
                summary[name] = _average(typical_rows, name, statistics.median)
            summary["seconds_by_step"] = _median_seconds_by_step(typical_rows)
        return summary

    def _show(self, round: int, figures: list[str]) -> None:
        self._say("  ".join([f"{self._strategy} round {round}/{self._rounds}", *figures]))

    def _tidy_metrics(self) -> list[Row]:
        """Rewrite the file with this strategy's rows last and by round. Returns those rows."""
        all_rows = self._outputs.metrics()
        other_rows = [row for row in all_rows if row["strategy"] != self._strategy]
        own_rows = [row for row in all_rows if row["strategy"] == self._strategy]
        own_rows.sort(key=lambda row: row["round"])
        self._outputs.write_metrics(other_rows + own_rows)
        return own_rows


def _average(rows: list[Row], name: str, kind: Callable[[list[float]], float]) -> float | None:
    """This `kind` of average over the rows that have the figure, or None if none has."""
    values = [row[name] for row in rows if row.get(name) is not None]
    return kind(values) if values else None


def _median_seconds_by_step(rows: list[Row]) -> dict[str, float]:
    """A step that a round did not have counts as 0 seconds in that round."""
    timings = [row["seconds_by_step"] for row in rows if "seconds_by_step" in row]
    all_steps: dict[str, float] = {}
    for timing in timings:
        all_steps |= timing
    return {
        step: statistics.median(timing.get(step, 0) for timing in timings) for step in all_steps
    }
