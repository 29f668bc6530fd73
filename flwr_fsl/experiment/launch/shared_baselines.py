"""Lets the jobs of a sweep share a baseline that the swept keys do not change."""

from pathlib import Path

import msgspec
from msgspec.structs import replace

from flwr_fsl.experiment.config import baseline_keys
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.outputs import SUMMARY, Outputs, flatten
from flwr_fsl.experiment.results.prediction import protocol_facts
from flwr_fsl.storage.files import exclusive, write_whole

# These parts of a summary describe the data and the untrained model, which the jobs share too.
_SHARED_FACTS = ("data", "data_used", "test_set", "clients_per_round", "digest", "round_0")


def take_over(settings: Settings, finished: list[Settings]) -> Settings:
    """Copy into a job's folder the baselines that `finished` jobs have run for it.

    Returns the settings to launch it with. They resume the job, which skips what has finished.
    """
    if settings.deployment.superlink:
        return settings  # The results are on another machine.
    baselines = [name for name in settings.strategies if name != "fsl"]
    copied = False
    for name in baselines:
        sources = [job for job in finished if _have_same_baseline(name, job, settings)]
        if sources:
            copied |= _copy(name, Outputs(Path(sources[0].output_dir)), settings)
    return replace(settings, resume=True) if copied else settings


def _have_same_baseline(name: str, finished: Settings, settings: Settings) -> bool:
    def affecting(job: Settings) -> dict[str, object]:
        return baseline_keys.affecting(name, dict(flatten(msgspec.to_builtins(job))))

    return name in finished.strategies and affecting(finished) == affecting(settings)


def _copy(name: str, source: Outputs, settings: Settings) -> bool:
    """Returns whether it has copied. A job keeps what it has got further with, or on other data."""
    target = Outputs(Path(settings.output_dir))
    theirs = source.summary()
    with exclusive(target.path):
        if (target.path / SUMMARY).exists():
            summary = target.summary()
        else:
            summary = {key: theirs[key] for key in _SHARED_FACTS if key in theirs}
            target.write_config(settings)
        has_baseline = summary.get(name, {}).get("rounds", 0) >= settings.rounds
        if has_baseline or summary.get("digest") != theirs["digest"]:
            return False

        for file in (source.path / name).iterdir():
            write_whole(target.path / name / file.name, file.read_bytes())
        own_rows = [row for row in target.metrics() if row["strategy"] != name]
        baseline_rows = [row for row in source.metrics() if row["strategy"] == name]
        target.write_metrics([*own_rows, *baseline_rows])
        # The summary comes last, since it is what says that the baseline has finished.
        summary.setdefault("protocol", protocol_facts(settings, theirs["data_used"]["items"]))
        target.write_summary(summary | {name: theirs[name]})
    return True
