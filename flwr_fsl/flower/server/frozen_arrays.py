"""Keeps a run's frozen private arrays, so that every resume goes on with the same.

The shared arrays are trained to fit them, and a client keeps those that it first got. A resume may
well be given others: a backbone that is drawn from a seed changes when a table before it grows.
"""

import logging
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.flower.records import to_record, view_record
from flwr_fsl.storage import array_file
from flwr_fsl.storage.files import keep_aside
from flwr_fsl.submodels.layout import Arrays

log = logging.getLogger("flwr.fsl")

# This is the archive's comment, and ends with the format's version.
_FORMAT = b"flwr-fsl frozen arrays 1"


def store(path: Path, initial: ArrayRecord, names: Collection[str]) -> None:
    """Keep these arrays of a run that has stored nothing yet."""
    if path.exists():
        # An earlier model of this folder may be of no use without it.
        keep_aside(path)
    if names:
        frozen = ArrayRecord({name: initial[name] for name in names})
        _write(path, view_record(frozen))


def restore(path: Path, initial: ArrayRecord, names: Collection[str]) -> ArrayRecord:
    """The initial arrays of a resume, in which the frozen ones have the values of the run's start.

    What the file lacks is added to it: further rows, and all arrays of an earlier release's run.
    """
    stored = _read(path) if path.exists() else {}
    known = [name for name in initial if name in stored or name in names]
    given = view_record(ArrayRecord({name: initial[name] for name in known}))

    kept = {name: _kept(stored.get(name), array) for name, array in given.items()}
    if any(name not in stored or kept[name].shape != stored[name].shape for name in kept):
        _write(path, kept)

    differing = {name: kept[name] for name in kept if not _identical(kept[name], given[name])}
    if not differing:
        return initial
    log.warning(
        "%d of the frozen private arrays, such as %s, are not those that this run began with. It "
        "goes on with the earlier ones, since its clients have them and the model fits them. To "
        "use the model, load them from %s",
        len(differing),
        next(iter(differing)),
        path,
    )
    return ArrayRecord({**initial, **to_record(differing)})


def _kept(stored: NDArray[Any] | None, given: NDArray[Any]) -> NDArray[Any]:
    """The stored array, followed by any further rows that the given one has."""
    if stored is None:
        return given
    has_same_rows = given.ndim == stored.ndim and given.shape[1:] == stored.shape[1:]
    if has_same_rows and given.size > stored.size:
        return np.concatenate([stored, given[len(stored) :].astype(stored.dtype)])
    return stored


def _identical(left: NDArray[Any], right: NDArray[Any]) -> bool:
    return left.shape == right.shape and left.tobytes() == right.tobytes()


def _write(path: Path, arrays: Arrays) -> None:
    try:
        array_file.write(path, arrays, _FORMAT)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}). Make room there, and start again."
        ) from None


def _read(path: Path) -> Arrays:
    remedy = "Restore it, or move it away and give the very weights that the run began with."
    try:
        arrays, comment = array_file.read(path)
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read ({error}). {remedy}") from None
    if comment != _FORMAT:
        raise InputError(f"{path} is damaged, or is from a later flwr-fsl. {remedy}")
    return arrays
