"""Reads what a client has trained for itself, from its state folder."""

import time
from os import PathLike
from pathlib import Path

from flwr_fsl.errors import InputError
from flwr_fsl.flower.calls import PRIVATE_RECORD
from flwr_fsl.flower.node.private_state import last_file_in, last_files_of_runs
from flwr_fsl.flower.node.state_file import read_state
from flwr_fsl.flower.records import from_record
from flwr_fsl.submodels.layout import Arrays


def private_arrays(folder: str | PathLike[str], *, record: str | None = None) -> Arrays:
    """A client's private arrays by name, as they were after the last round that it trained.

    It changes nothing in the folder, so the client may be running.

    Parameters
    ----------
    folder:
        The client's `fsl-state`. If that has the states of several runs, give one run's folder
        within it. The error lists them.
    record:
        The name of an ArrayRecord that the app itself keeps in `context.state`. Without it, the
        arrays are those of `FSL(private=...)`, or else those of the state's only ArrayRecord.
    """
    file = _last_file(Path(folder))
    try:
        records = read_state(file).array_records
    except OSError as error:
        raise InputError(f"Cannot read {file} ({error.strerror}). Try again.") from None
    if not records:
        raise InputError(f"{file} has no arrays, so that run kept none on this client.")

    if record is None and PRIVATE_RECORD in records:
        record = PRIVATE_RECORD
    elif record is None and len(records) == 1:
        (record,) = records
    if record is None or record not in records:
        raise InputError(f"{file} has the records {sorted(records)}. Give one of them as record=.")
    return from_record(records[record])


def _last_file(folder: Path) -> Path:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the client's fsl-state.")
    of_this_run = last_file_in(folder)
    if of_this_run:
        return of_this_run
    files = last_files_of_runs(folder)
    if not files:
        raise InputError(f"{folder} has no trained state. Give the fsl-state of a client that has.")
    if len(files) > 1:
        runs = "; ".join(f"{file.parent} ({file.stem}, {_saved_at(file)})" for file in files)
        raise InputError(f"{folder} has the states of several runs. Give one of these: {runs}.")
    return files[0]


def _saved_at(file: Path) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(file.stat().st_mtime))
