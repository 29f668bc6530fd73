"""A client's own `context.state` on disk, by round, so that a resumed run finds it as it was.

`state_file.py` has the files' format. The state before the newest round is kept too, since that
round may never be committed.

A client whose state has always been empty has no such files. It has one empty *note*, whose name
says up to which round that holds. Without the note, a resume could not tell it from a client that
has lost its files.
"""

import hashlib
import logging
import os
import re
import time
from pathlib import Path

from flwr.app import RecordDict

from flwr_fsl.errors import InputError
from flwr_fsl.flower.node.state_file import (
    copy_arrays,
    read_state,
    remove_unused_arrays,
    write_state,
)
from flwr_fsl.storage.files import make_folder, sync_folder, write_whole

log = logging.getLogger("flwr.fsl")

_OWNER_ONLY = 0o600
_FOLDER_NAME_LENGTH = 16
_RUNS_FOLDER = re.compile(rf"[0-9a-f]{{{_FOLDER_NAME_LENGTH}}}")
_STATE_FILE = re.compile(r"round-(\d+)\.state")
_NOTE = re.compile(r"empty-through-(\d+)")


class PrivateState:
    """One run's saved states. Each run has its own folder within the client's state folder.

    Only `save` and `resume` need the `session`. Without `notes`, an empty state gets a file too.
    """

    def __init__(
        self, directory: Path, model: str, session: str = "", *, notes: bool = True
    ) -> None:
        self._uses_notes = notes
        self._session = session
        digest = hashlib.sha256(model.encode()).hexdigest()
        self.folder = directory / digest[:_FOLDER_NAME_LENGTH]

    def save(self, round: int, state: RecordDict) -> None:
        """Save the state after a round, and delete all earlier ones but the last."""
        if not _rounds_in(self.folder):
            if self._uses_notes and not state:
                self._note_empty(round)
                return
            self._begin_files(round)
        write_state(self._path(round), state)
        earlier = [saved for saved in _rounds_in(self.folder) if saved < round]
        for outdated in earlier[:-1]:
            self._path(outdated).unlink()
        remove_unused_arrays(self.folder, map(self._path, _rounds_in(self.folder)))

    def resume(self, committed: int, trained: int) -> RecordDict | None:
        """The state to go on from, if there is one.

        `committed` is the run's last committed round, and `trained` is the last committed round
        that this client trained in.
        """
        if not _rounds_in(self.folder):
            empty_through = self.empty_through()
            _check_has_round(trained, newest=empty_through)
            return RecordDict() if empty_through else None

        restarted = self._marker.exists() and self._marker.read_bytes() == self._session.encode()
        # If the node has restarted within a session, the round under way may yet be committed.
        last_that_counts = committed + 1 if restarted else committed
        newest = self.newest(last_that_counts)
        _check_has_round(trained, newest)
        state = self.load(newest) if newest else None
        if not restarted:
            self._clear_after(committed)
            write_whole(self._marker, self._session.encode(), _OWNER_ONLY)
        return state

    def empty_through(self) -> int:
        """The round of the note, or 0 if there is none."""
        return max(_numbers_in(self.folder, _NOTE), default=0)

    def newest(self, through: int) -> int:
        """The last saved round up to `through`, or 0."""
        return max((round for round in _rounds_in(self.folder) if round <= through), default=0)

    def load(self, round: int) -> RecordDict:
        return read_state(self._path(round))

    def last_file(self) -> Path | None:
        """The file of the last saved round, if any is saved."""
        return last_file_in(self.folder)

    def last_files_of_other_runs(self) -> list[Path]:
        """For each other run that has saved a state in the same state folder, its last file."""
        files = last_files_of_runs(self.folder.parent)
        return [file for file in files if file.parent != self.folder]

    @property
    def _marker(self) -> Path:
        """The file that names the session in which the states were last used."""
        return self.folder / "session"

    def _note_empty(self, round: int) -> None:
        noted = self.empty_through()
        if noted:
            self._note(noted).replace(self._note(round))
        else:
            make_folder(self.folder)
            self._note(round).touch(_OWNER_ONLY)
        sync_folder(self.folder)

    def _begin_files(self, round: int) -> None:
        """Prepare for the first state that is not empty. A note becomes the state before it."""
        write_whole(self._marker, self._session.encode(), _OWNER_ONLY)
        noted = self.empty_through()
        if not noted:
            return
        # The note may be of this very round, if that is being trained again.
        earlier = min(noted, round - 1)
        if earlier:
            write_state(self._path(earlier), RecordDict())
        self._note(noted).unlink()

    def _note(self, round: int) -> Path:
        return self.folder / f"empty-through-{round}"

    def _clear_after(self, committed: int) -> None:
        """Remove the states of rounds that the run does not have."""
        later = [round for round in _rounds_in(self.folder) if round > committed]
        if later in ([], [committed + 1]):
            # The last session ended before it could commit that round.
            self._path(committed + 1).unlink(missing_ok=True)
            return
        # Those rounds were committed once, so the run has been restored from an older copy.
        aside = self.folder / f"set-aside-{time.time_ns()}"
        aside.mkdir()
        copy_arrays(self.folder, aside)
        for round in later:
            self._path(round).rename(aside / self._path(round).name)
        log.warning(
            "The run goes on after round %d, but this client has trained up to round %d. It goes "
            "on without those private arrays, which are kept in %s",
            committed,
            later[-1],
            aside,
        )

    def _path(self, round: int) -> Path:
        return _file_of(self.folder, round)


def _check_has_round(trained: int, newest: int) -> None:
    if newest < trained:
        raise InputError(
            f"its private state of round {trained} is missing. Restore that node's state "
            "folder, or start a new run"
        )


def _file_of(folder: Path, round: int) -> Path:
    return folder / f"round-{round}.state"


def last_files_of_runs(state_folder: Path) -> list[Path]:
    """For each run that has saved a state in a client's state folder, its last file."""
    files = []
    for name in sorted(_names_in(state_folder)):
        file = last_file_in(state_folder / name) if _RUNS_FOLDER.fullmatch(name) else None
        if file:
            files.append(file)
    return files


def last_file_in(folder: Path) -> Path | None:
    rounds = _rounds_in(folder)
    return _file_of(folder, rounds[-1]) if rounds else None


def _rounds_in(folder: Path) -> list[int]:
    """The rounds that a run's folder has a state of, in rising order."""
    return sorted(_numbers_in(folder, _STATE_FILE))


def _numbers_in(folder: Path, pattern: re.Pattern[str]) -> list[int]:
    """The number in each name that has this pattern."""
    matches = map(pattern.fullmatch, _names_in(folder))
    return [int(match[1]) for match in matches if match]


def _names_in(folder: Path) -> list[str]:
    """A folder that is not there, or that may not be read, counts as empty."""
    try:
        return os.listdir(folder)  # noqa: PTH208, since a `Path` for each name takes far longer.
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []
