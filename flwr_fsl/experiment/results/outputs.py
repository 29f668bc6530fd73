"""A run's folder: its configuration, metrics, summary and models. Format 1."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import yaml

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results import model_file
from flwr_fsl.flower.server.resume import MAY_CHANGE
from flwr_fsl.recsys.architecture import ITEM_TABLE
from flwr_fsl.recsys.dataset import Dataset
from flwr_fsl.storage.files import keep_aside, write_whole
from flwr_fsl.submodels.layout import Arrays

FORMAT = 1

# These files are at the top of a run's folder.
CONFIG = "config.yaml"
SUMMARY = "summary.json"
METRICS = "metrics.jsonl"
CURVES = "curves.png"
BY_BYTES = "accuracy_by_bytes.png"  # only with a test set

# Each strategy has a folder of its name, with these files.
STRATEGIES = ("fsl", "fedavg", "secaggplus", "unmasked")
MODEL = "model.npz"
ITEM_IDS = "item_ids.json"
SELECTED = "selected_rows.json"  # only for FSL with privacy

# A resumed run may differ in these keys and groups of keys.
_MAY_CHANGE = {
    "strategies",
    "runtime",
    "supernodes",
    "rounds",
    "eval_every",
    "eval_users",
    "output_dir",
    "resume",
    "grow",
    "timeout",
    "faults",
    "deployment",
    "data.path",  # The data is compared by its digest.
    "data.test_path",
    "protocol.transfer",
    *(f"protocol.{name}" for name in MAY_CHANGE),
}

Row = dict[str, Any]  # a line of the metrics file


def flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values within nested mappings, each with its dotted key."""
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from flatten(value, prefix=f"{prefix}{name}.")
        else:
            yield prefix + name, value


def refuse_sweep(path: Path) -> None:
    """For commands that take the folder of a single run."""
    first_job = path / "0"
    if not (path / CONFIG).exists() and (first_job / CONFIG).exists():
        raise InputError(f"{path} holds a sweep. Choose one of its jobs, such as {first_job}.")


def fsl_folder(path: Path) -> Path:
    """FSL's part of an output_dir, or else the folder itself, as an app's own `directory` is."""
    return path / "fsl" if (path / "fsl").is_dir() else path


class Outputs:
    """Reads and writes the files of the run whose `output_dir` is `path`."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def check(self, settings: Settings, dataset: Dataset) -> None:
        """Refuse to overwrite a run, or to resume it with other settings. New data needs `grow`."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output_dir {self.path} is a file. Choose a folder.")
        if not self._holds_results():
            return
        if not settings.resume:
            refusal = f"{self.path} already holds results. Choose another output_dir"
            if self._could_resume(settings, dataset):
                refusal += ", or add resume=true to go on with that run"
            raise InputError(f"{refusal}.")
        changes = _forbidden_changes(self.config(), settings)
        if changes:
            raise InputError(
                f"The run in {self.path} cannot be resumed: {'; '.join(changes)}. Use its "
                "settings, or another output_dir."
            )
        if not settings.grow and self._had_other_data(dataset.digest()):
            raise InputError(self._refusal_of_data(settings, dataset))

    def config(self) -> dict[str, Any]:
        return self._read_mapping(CONFIG, yaml.safe_load)

    def summary(self) -> dict[str, Any]:
        summary = self._read_mapping(SUMMARY, json.loads)
        if "format" not in summary:
            raise InputError(
                f"{self.path / SUMMARY} is not from flwr-fsl. Give a run's output_dir."
            )
        if summary["format"] != FORMAT:
            raise InputError(
                f"{self.path / SUMMARY} has format {summary.get('format')}, and this flwr-fsl "
                f"reads format {FORMAT}. Upgrade flwr-fsl."
            )
        return summary

    def metrics(self) -> list[Row]:
        """One row for each strategy and round, merged from all of the file's lines about it."""
        path = self.path / METRICS
        if not path.exists():
            return []
        merged: dict[tuple[str, int], Row] = {}
        for line in path.read_bytes().splitlines():
            try:
                row = json.loads(line)
                key = (row["strategy"], row["round"])
                merged.setdefault(key, {}).update(row)
            except (ValueError, KeyError, TypeError):
                continue  # A crash has cut this line short.
        return list(merged.values())

    def model(self, strategy: str) -> Arrays:
        path = self.path / strategy / MODEL
        try:
            return model_file.read_arrays(path)
        except Exception as error:
            raise InputError(
                f"Cannot read {path} ({error}). Finish the run with resume=true."
            ) from None

    def selected(self, strategy: str = "fsl") -> Arrays:
        """For each table, the rows that a run with privacy has trained."""
        rows_by_table = self._read_mapping(f"{strategy}/{SELECTED}", json.loads)
        return {table: np.array(rows, np.int64) for table, rows in rows_by_table.items()}

    def write_config(self, settings: Settings) -> None:
        text = yaml.safe_dump(_as_plain_values(settings), sort_keys=False)
        write_whole(self.path / CONFIG, text.encode())

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        write_whole(self.path / SUMMARY, _json({"format": FORMAT, **summary}, indent=2))

    def write_metrics(self, rows: Sequence[Row]) -> None:
        write_whole(self.path / METRICS, b"".join(_json(row) for row in rows))

    def add_metrics(self, row: Row) -> None:
        with (self.path / METRICS).open("ab") as file:
            file.write(_json(row))

    def write_model(self, strategy: str, arrays: Arrays) -> None:
        model_file.write_arrays(self.path / strategy / MODEL, arrays)

    def keep_model_aside(self, strategy: str) -> None:
        """Give a finished model other file names, so that a new model does not overwrite it."""
        for name in MODEL, SELECTED:
            path = self.path / strategy / name
            if path.exists():
                keep_aside(path)

    def write_item_ids(self, strategy: str, item_ids: Sequence[str]) -> None:
        write_whole(self.path / strategy / ITEM_IDS, _json(list(item_ids)))

    def write_selected(self, rows: Arrays) -> None:
        rows_by_table = {table: selected.tolist() for table, selected in rows.items()}
        write_whole(self.path / "fsl" / SELECTED, _json(rows_by_table))

    def _holds_results(self) -> bool:
        names = (CONFIG, SUMMARY, METRICS, CURVES, *STRATEGIES)
        return any((self.path / name).exists() for name in names)

    def _could_resume(self, settings: Settings, dataset: Dataset) -> bool:
        try:
            self.check(msgspec.structs.replace(settings, resume=True), dataset)
        except InputError:
            return False
        return True

    def _had_other_data(self, digest: str) -> bool:
        if not (self.path / SUMMARY).exists():
            return False
        return self.summary().get("digest") != digest

    def _refusal_of_data(self, settings: Settings, dataset: Dataset) -> str:
        keys = "data.path or data.test_path" if settings.data.test_path else "data.path"
        contents = "items" if settings.clients_have_own_data else "interactions"
        change = f"the data ({keys}) has other {contents} now"
        summary = self.summary()
        counts = summary.get("data_used") or summary.get("data", {})
        rows = counts.get("items", dataset.items)
        if rows != dataset.items:
            change += f". {ITEM_TABLE} has {rows} rows, and the data {dataset.items} items"
        return (
            f"The run in {self.path} cannot be resumed: {change}. Add grow=true to go on with "
            "this data, or use the run's own data, or another output_dir."
        )

    def _read_mapping(self, name: str, parse: Callable[[bytes], Any]) -> dict[str, Any]:
        path = self.path / name
        try:
            values = parse(path.read_bytes())
        except OSError as error:
            cause = error.strerror or str(error)
        except (ValueError, yaml.YAMLError) as error:
            cause = str(error)
        else:
            if isinstance(values, dict):
                return values
            cause = "it is not a mapping"
        raise InputError(f"Cannot read {path} ({cause}). Give the output_dir of a flwr-fsl run.")


def _forbidden_changes(stored: dict[str, Any], settings: Settings) -> list[str]:
    """In words, the differences from a run's stored configuration that rule out a resume."""
    # An earlier release stored fewer keys. Going through `Settings` gives those their defaults.
    with suppress(msgspec.ValidationError):
        stored = _as_plain_values(msgspec.convert(stored, Settings))
    before = dict(flatten(stored))
    now = dict(flatten(_as_plain_values(settings)))
    # Database nodes and database servers have the same keys and stores, so they may be swapped.
    if {before.get("databases"), now["databases"]} == {"nodes", "servers"}:
        before["databases"] = now["databases"]
    # Where clients bring their own data, no user's place depends on how many clients there are.
    if settings.clients_have_own_data:
        for key in "clients", "clients_per_round":
            before[key] = now[key]

    changes = []
    for key in sorted(before.keys() | now.keys()):
        group = key.partition(".")[0]
        may_change = key in _MAY_CHANGE or group in _MAY_CHANGE
        if not may_change and before.get(key) != now.get(key):
            changes.append(f"{key} was {before.get(key)} and is now {now.get(key)}")
    return changes


def _as_plain_values(settings: Settings) -> Any:
    """Nested dictionaries and lists, as they come back from a stored configuration."""
    return json.loads(msgspec.json.encode(settings))


def _json(value: Any, indent: int | None = None) -> bytes:
    return json.dumps(_finite_or_none(value), indent=indent).encode() + b"\n"


def _finite_or_none(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {key: _finite_or_none(item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
