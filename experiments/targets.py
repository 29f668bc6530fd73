"""The cases of `benchmark --targets`: short runs beside FedAvg, each repeated for a range.

A run's time is that of its median round, without the first and the last. The first loads code and
data, and finds two unions. The last finds none, and would flatter FSL.
"""

import shutil
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from experiments.common import markdown, run
from flwr_fsl.experiment.results import display
from flwr_fsl.experiment.results.outputs import Outputs

_DEFAULTS = ["strategies=[fsl,fedavg]", "databases=servers", "eval_every=0"]
_GOWALLA = "experiment=gowalla"
_MILLION = ["data=synthetic", "data.items=1000000", "data.rows_per_client=500", "rounds=4"]
_HUNDRED_THOUSAND = ["data=synthetic", "data.items=100000", "data.rows_per_client=100", "rounds=8"]
_OWN_ROWS = "protocol.transfer=own_rows"

# The cheapest come first.
CASES = {
    "100k": _HUNDRED_THOUSAND,
    "100k-own-rows": [*_HUNDRED_THOUSAND, _OWN_ROWS, "train.max_rows=100"],
    # These are the project's defaults, but for the rounds and the evaluation.
    "ml100k": ["databases=embedded", "supernodes=null", "rounds=8"],
    "gowalla-100": [_GOWALLA, "clients_per_round=100", "rounds=5"],
    "1m": _MILLION,
    "1m-own-rows": [*_MILLION, _OWN_ROWS, "train.max_rows=500"],
    "gowalla": [_GOWALLA, "rounds=6"],
    "gowalla-10000": [_GOWALLA, "clients_per_round=10000", "rounds=3", "strategies=[fsl]"],
}

_HEADING = [
    "case",
    "runs",
    "FSL s/round",
    "FedAvg s/round",
    "FSL is faster by",
    "FSL bytes/client",
    "FSL sends fewer by",
    "FSL ms/client",
    "ServerApp MB",
]
_MILLISECONDS = 1000


@dataclass(frozen=True)
class Round:
    """A strategy's median round in one run."""

    seconds: float
    bytes_per_client: float
    clients: float

    @property
    def milliseconds_per_client(self) -> float:
        return _MILLISECONDS * self.seconds / self.clients


@dataclass(frozen=True)
class Run:
    """One finished `flwr run`."""

    fsl: Round
    fedavg: Round | None
    peak_memory_mb: float | None  # of the ServerApp, while it ran FSL

    @staticmethod
    def read(folder: Path) -> "Run":
        outputs = Outputs(folder)
        summary = outputs.summary()
        fedavg = _median_round(outputs, "fedavg") if "fedavg" in summary else None
        return Run(_median_round(outputs, "fsl"), fedavg, summary["fsl"]["peak_memory_mb"])


def measure(names: Sequence[str], runs: int, supernodes: int, output: Path) -> str:
    """Do the runs that `output` lacks, and return the table of all finished runs that it has.

    Every case gets its first run before any gets a second. The table is saved after each.
    """
    output.mkdir(parents=True, exist_ok=True)
    for number in range(1, runs + 1):
        for name in names:
            folder = output / name / f"run-{number}"
            if _is_finished(folder):
                continue
            print(f"Running {name}, run {number} of {runs}", flush=True)
            # A resumed run would count another warm-up among its rounds.
            shutil.rmtree(folder, ignore_errors=True)
            run(folder, *_DEFAULTS, f"supernodes={supernodes}", *CASES[name], quiet=True)
            (output / "tables.md").write_text(report(output))
    return report(output)


def report(output: Path) -> str:
    """Each figure is the median over a case's runs, and then their range."""
    finished = {}
    for name in CASES:
        folders = sorted(filter(_is_finished, (output / name).glob("run-*")))
        if folders:
            finished[name] = [Run.read(folder) for folder in folders]
    text = markdown([_HEADING, *(_row(name, runs) for name, runs in finished.items())])

    pairs = zip(finished.get("gowalla-10000", []), finished.get("gowalla", []), strict=False)
    ratios = [
        many.fsl.milliseconds_per_client / few.fsl.milliseconds_per_client for many, few in pairs
    ]
    if ratios:
        text += f"\nA client's time among 10,000, over that among 1,000: {_spread(ratios)}\n"
    return text


def _is_finished(folder: Path) -> bool:
    # The learning curves are the last thing that a run writes.
    return (folder / "curves.png").exists()


def _median_round(outputs: Outputs, strategy: str) -> Round:
    rows = [row for row in outputs.metrics() if row["strategy"] == strategy and "seconds" in row]
    _, *steady, _ = sorted(rows, key=lambda row: row["round"])
    return Round(
        seconds=statistics.median(row["seconds"] for row in steady),
        bytes_per_client=statistics.median(row["bytes_per_client"] for row in steady),
        clients=statistics.median(row["clients"] for row in steady),
    )


def _row(name: str, runs: list[Run]) -> list[str]:
    pairs = [(each.fsl, each.fedavg) for each in runs if each.fedavg]
    byte_ratios = [fedavg.bytes_per_client / fsl.bytes_per_client for fsl, fedavg in pairs]
    peaks = [each.peak_memory_mb for each in runs if each.peak_memory_mb is not None]
    return [
        name,
        str(len(runs)),
        _spread([each.fsl.seconds for each in runs]),
        _spread([fedavg.seconds for _, fedavg in pairs]),
        _spread([fedavg.seconds / fsl.seconds for fsl, fedavg in pairs]),
        display.size(statistics.median(each.fsl.bytes_per_client for each in runs)),
        f"{statistics.median(byte_ratios):.1f}" if byte_ratios else "",
        _spread([each.fsl.milliseconds_per_client for each in runs]),
        f"{max(peaks):,.0f}" if peaks else "",
    ]


def _spread(values: list[float]) -> str:
    if not values:
        return ""
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"
