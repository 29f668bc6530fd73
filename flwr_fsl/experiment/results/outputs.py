"""A run's folder: its configuration, metrics, summary and models. Format 1."""

import json
import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import yaml

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.flower.server.resume import MAY_CHANGE
from flwr_fsl.storage.files import replacing, write_whole
from flwr_fsl.submodels.layout import Arrays

FORMAT = 1
CONFIG, SUMMARY, METRICS, CURVES = "config.yaml", "summary.json", "metrics.jsonl", "curves.png"
MODEL, ITEM_IDS, SELECTED = "model.npz", "item_ids.json", "selected_rows.json"
STRATEGIES = ("fsl", "fedavg", "secaggplus")

# The keys, or groups of keys, in which a resumed run may differ. The data has its digest.
_MAY_CHANGE = (
    *("strategies", "runtime", "rounds", "eval_every", "output_dir", "resume", "timeout"),
    *(
        "faults",
        "deployment",
        "data.path",
        "protocol.transfer",
        *(f"protocol.{name}" for name in MAY_CHANGE),
    ),
)

# NumPy 2.0's `savez` stores its `allow_pickle=False` as an array, so some models on disk have one.
# The archive's comment marks a model whose array of that name is its own.
_STRAY, _NO_STRAY = "allow_pickle", b"allow_pickle is part of the model"

Row = dict[str, Any]


def flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def refuse_sweep(path: Path) -> None:
    if not (path / CONFIG).exists() and (path / "0" / CONFIG).exists():
        raise InputError(f"{path} holds a sweep. Choose one of its jobs, such as {path / '0'}.")


def fsl_folder(path: Path) -> Path:
    """FSL's part of an output_dir, or else the folder itself, as an app's own `directory` is."""
    return path / "fsl" if (path / "fsl").is_dir() else path


class Outputs:
    def __init__(self, path: Path) -> None:
        self.path = path

    def check(self, settings: Settings, digest: str) -> None:
        """Refuse to overwrite a run, or to resume one that was made otherwise."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output_dir {self.path} is a file. Choose a folder.")
        if not any(
            (self.path / name).exists() for name in (CONFIG, SUMMARY, METRICS, CURVES, *STRATEGIES)
        ):
            return
        if not settings.resume:
            raise InputError(
                f"{self.path} already holds results. Choose another output_dir, or add "
                "resume=true to go on with that run."
            )
        stored = self.config()
        with suppress(msgspec.ValidationError):  # This fills in the keys that it did not have yet.
            stored = _plain(msgspec.convert(stored, Settings))
        before, now = dict(flatten(stored)), dict(flatten(_plain(settings)))
        if {before.get("databases"), now["databases"]} == {"nodes", "servers"}:
            before["databases"] = now["databases"]  # They have the same keys and stores.
        changed = [
            f"{key} was {before.get(key)} and is now {now.get(key)}"
            for key in sorted(before.keys() | now.keys())
            if before.get(key) != now.get(key) and not {key, key.partition(".")[0]} & {*_MAY_CHANGE}
        ]
        if (
            not changed
            and (self.path / SUMMARY).exists()
            and self.summary().get("digest") != digest
        ):
            changed.append("the data (data.path) has other interactions now")
        if changed:
            raise InputError(
                f"The run in {self.path} cannot be resumed: {'; '.join(changed)}. Use its "
                "settings, or another output_dir."
            )

    def config(self) -> dict[str, Any]:
        return self._read(CONFIG, yaml.safe_load)

    def summary(self) -> dict[str, Any]:
        summary = self._read(SUMMARY, json.loads)
        if summary.get("format") != FORMAT:
            raise InputError(
                f"{self.path / SUMMARY} has format {summary.get('format')}, and this flwr-fsl "
                f"reads format {FORMAT}. Upgrade flwr-fsl."
            )
        return summary

    def metrics(self) -> list[Row]:
        """One row for each strategy and round. A line that a crash cut short is passed over."""
        path, merged = self.path / METRICS, dict[object, Row]()
        for line in path.read_bytes().splitlines() if path.exists() else []:
            try:
                row = json.loads(line)
                merged.setdefault((row["strategy"], row["round"]), {}).update(row)
            except (ValueError, KeyError, TypeError):
                continue
        return list(merged.values())

    def model(self, strategy: str) -> Arrays:
        path = self.path / strategy / MODEL
        try:
            return _read_arrays(path)
        except Exception as error:
            raise InputError(
                f"Cannot read {path} ({error}). Finish the run with resume=true."
            ) from None

    def write_config(self, settings: Settings) -> None:
        write_whole(self.path / CONFIG, yaml.safe_dump(_plain(settings), sort_keys=False).encode())

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        write_whole(self.path / SUMMARY, _json({"format": FORMAT, **summary}, indent=2))

    def write_metrics(self, rows: Sequence[Row]) -> None:
        write_whole(self.path / METRICS, b"".join(map(_json, rows)))

    def add_metrics(self, row: Row) -> None:
        with (self.path / METRICS).open("ab") as file:
            file.write(_json(row))

    def write_model(self, strategy: str, arrays: Arrays) -> None:
        # `np.savez` takes names as keywords, where they can clash with its own arguments.
        with replacing(self.path / strategy / MODEL) as file, zipfile.ZipFile(file, "w") as archive:
            if _STRAY in arrays:
                archive.comment = _NO_STRAY
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, array, allow_pickle=False)

    def write_item_ids(self, strategy: str, item_ids: Sequence[str]) -> None:
        write_whole(self.path / strategy / ITEM_IDS, _json(list(item_ids)))

    def write_selected(self, rows: Arrays) -> None:
        write_whole(
            self.path / "fsl" / SELECTED, _json({n: ids.tolist() for n, ids in rows.items()})
        )

    def selected(self) -> Arrays:
        """By table: the rows that a run with privacy has trained."""
        found = self._read(f"fsl/{SELECTED}", json.loads)
        return {name: np.array(ids, np.int64) for name, ids in found.items()}

    def _read(self, name: str, parse: Any) -> dict[str, Any]:
        try:
            values = parse((self.path / name).read_bytes())
            if isinstance(values, dict):
                return values
            cause = "it is not a mapping"
        except (OSError, ValueError, yaml.YAMLError) as error:
            cause = getattr(error, "strerror", None) or str(error)
        raise InputError(
            f"Cannot read {self.path / name} ({cause}). Give the output_dir of a flwr-fsl run."
        )


def _read_arrays(path: Path) -> Arrays:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as entry:
                array = np.lib.format.read_array(entry, allow_pickle=False)
            arrays[name.removesuffix(".npy")] = array
        marked = archive.comment == _NO_STRAY
    stray = arrays.get(_STRAY)
    if stray is not None and not marked and (stray.shape, stray.dtype.kind) == ((), "b"):
        del arrays[_STRAY]
    return arrays


def _plain(settings: Settings) -> Any:
    return json.loads(msgspec.json.encode(settings))


def _json(value: Any, indent: int | None = None) -> bytes:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(value), indent=indent).encode() + b"\n"
