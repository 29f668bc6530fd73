"""One strategy's rounds: stored, shown as they pass, and summed up at the end."""

import statistics
from collections.abc import Callable, Mapping
from typing import Any

from flwr_fsl.experiment.results.memory import MemoryWatch
from flwr_fsl.experiment.results.outputs import Outputs, Row
from flwr_fsl.progress import Progress
from flwr_fsl.recsys.ranking import METRICS


class Recorder:
    def __init__(
        self, strategy: str, rounds: int, outputs: Outputs, say: Callable[[str], None]
    ) -> None:
        self._strategy, self._rounds, self._outputs, self._say = strategy, rounds, outputs, say
        self.progress = Progress()

    def trained(self, round: int, seconds: float, **facts: Any) -> None:
        self.add(round, seconds=seconds, memory_mb=MemoryWatch.now(), **facts)
        self.progress.reached()
        loss = "" if facts.get("loss") is None else f"  loss {facts['loss']:.4f}"
        union = f"  union {facts['union_fraction']:.1%} of the rows" if "union" in facts else ""
        self._say(
            f"{self._strategy} round {round}/{self._rounds}  {seconds:.2f} s  "
            f"{facts['clients']} clients{union}{loss}"
        )

    def evaluated(self, round: int, metrics: Mapping[str, Any]) -> None:
        if metrics:
            self.add(round, **metrics)
            self._say(
                f"{self._strategy} round {round}/{self._rounds}  "
                f"HR@10 {metrics['hr10']:.3f}  NDCG@10 {metrics['ndcg10']:.3f}"
            )

    def add(self, round: int, **facts: Any) -> None:
        self._outputs.add_metrics({"strategy": self._strategy, "round": round, **facts})

    def summary(self) -> dict[str, Any]:
        """Also leaves the metrics file with one line for each round."""
        everything = self._outputs.metrics()
        everything.sort(key=lambda row: (row["strategy"] == self._strategy) * row["round"])
        self._outputs.write_metrics(everything)
        rows = [row for row in everything if row["strategy"] == self._strategy]
        # The first round loads torch and the data.
        later = [row for row in rows[1:] if "seconds" in row] or rows
        summary = {
            "rounds": len(rows),
            **{name: rows[-1].get(name) for name in METRICS},
            "seconds_per_round": _over(later, "seconds", statistics.median),
            "bytes_per_client": _over(rows, "bytes_per_client", statistics.fmean),
        }
        if self._strategy == "fsl":
            summary["union_fraction"] = _over(rows, "union_fraction", statistics.fmean)
            for name in (
                "bytes_per_ordinary_client",
                "bytes_per_router",
                "bytes_per_database",
                "exchanges",
            ):
                summary[name] = _over(later, name, statistics.median)
            steps = [row["seconds_by_step"] for row in later if "seconds_by_step" in row]
            summary["seconds_by_step"] = {
                name: statistics.median(times.get(name, 0) for times in steps)
                for name in dict.fromkeys(name for times in steps for name in times)
            }
        return summary


def _over(rows: list[Row], name: str, average: Callable[[list[float]], float]) -> float | None:
    values = [row[name] for row in rows if row.get(name) is not None]
    return average(values) if values else None
