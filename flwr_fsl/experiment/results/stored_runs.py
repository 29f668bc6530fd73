"""The runs in a folder, which is one run's or a sweep's, and the keys in which they differ."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flwr_fsl.experiment.results.outputs import STRATEGIES, SUMMARY, Outputs, Row, flatten

# These keys say how a run was started, and nothing of what it did.
_IGNORED_KEYS = ("output_dir", "resume")
# Unless they are set, these keys follow from E and A.
_DERIVED_KEYS = ("protocol.N", "protocol.D", "protocol.J")


@dataclass
class StoredRun:
    """What a report needs of one run's folder."""

    name: str
    config: dict[str, Any]  # by dotted key
    summary: dict[str, Any]
    metrics: list[Row]

    @property
    def strategies(self) -> list[str]:
        """The strategies that have finished."""
        return [name for name in STRATEGIES if name in self.summary]

    def label(self, keys: list[str]) -> str:
        """This run's values of these keys, written as overrides."""
        return " ".join(f"{key}={self.config.get(key)}" for key in keys)


def load_runs(folder: Path) -> list[StoredRun]:
    if (folder / SUMMARY).exists():
        return [_load_run(folder)]
    jobs = [summary.parent for summary in folder.glob(f"*/{SUMMARY}")]
    # Shorter names go first, so that job 10 comes after job 9.
    jobs.sort(key=lambda job: (len(job.name), job.name))
    return [_load_run(job) for job in jobs]


def _load_run(folder: Path) -> StoredRun:
    outputs = Outputs(folder)
    config = {key: value for key, value in flatten(outputs.config()) if key not in _IGNORED_KEYS}
    return StoredRun(folder.resolve().name, config, outputs.summary(), outputs.metrics())


def varying_keys(runs: list[StoredRun]) -> list[str]:
    """The keys that tell the runs apart, without those that only follow from the others."""

    def distinct_runs(keys: list[str]) -> int:
        return len({run.label(keys) for run in runs})

    all_keys: dict[str, Any] = {}
    for run in runs:
        all_keys |= run.config
    keys = [key for key in all_keys if distinct_runs([key]) > 1]

    # Of keys that vary together, the derived ones are dropped first, and then the later ones.
    candidates = [*_DERIVED_KEYS, *reversed(keys)]
    for candidate in candidates:
        others = [key for key in keys if key != candidate]
        if distinct_runs(others) == distinct_runs(keys):
            keys = others
    return keys
