"""The runs in a folder, which is one run's or a sweep's, and the keys in which they differ."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config import baseline_keys
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results import prediction
from flwr_fsl.experiment.results.outputs import STRATEGIES, SUMMARY, Outputs, Row, flatten

# These follow from the protocol's settings, and a baseline has none of them.
PROTOCOL_MEASURES = ("N", "storage_bytes", "leak")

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
    storage_bytes: float | None

    @property
    def strategies(self) -> list[str]:
        """The strategies that have finished."""
        return [name for name in STRATEGIES if name in self.summary]

    def result(self, strategy: str) -> dict[str, Any]:
        """A strategy's part of the summary. FSL's also has the `PROTOCOL_MEASURES`."""
        result: dict[str, Any] = self.summary[strategy]
        if strategy != "fsl":
            return result
        protocol = self.summary["protocol"]
        return result | {
            "N": protocol["N"],
            "storage_bytes": self.storage_bytes,
            "leak": protocol["leak"],
        }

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
    stored = outputs.config()
    config = {key: value for key, value in flatten(stored) if key not in _IGNORED_KEYS}
    summary = outputs.summary()
    storage = _storage(stored, items=summary["data"]["items"])
    return StoredRun(folder.resolve().name, config, summary, outputs.metrics(), storage)


def _storage(config: dict[str, Any], items: int) -> float | None:
    """The storage follows from the settings, so it is known even if the stores are elsewhere."""
    try:
        return prediction.storage_bytes(msgspec.convert(config, Settings), items)
    except (msgspec.ValidationError, InputError):
        return None


def distinct_runs_of(strategy: str, runs: list[StoredRun]) -> list[StoredRun]:
    """The runs that have this strategy, with just the keys that affect it, and without repeats."""
    distinct: list[StoredRun] = []
    for run in runs:
        config = baseline_keys.affecting(strategy, run.config)
        is_repeat = strategy != "fsl" and any(config == earlier.config for earlier in distinct)
        if strategy in run.strategies and not is_repeat:
            distinct.append(replace(run, config=config))
    return distinct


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
