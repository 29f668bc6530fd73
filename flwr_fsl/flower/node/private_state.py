"""A client's own `context.state` on disk, by round, so that a resumed run finds it as it was.

Format 1. The state before the newest round is kept too, since that round may never be committed.
"""

import hashlib
from pathlib import Path
from typing import Any

import msgspec
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from flwr_fsl.errors import InputError
from flwr_fsl.storage import checked
from flwr_fsl.storage.files import write_whole

_HEADING = b"FSLc\x01"


class _Saved(msgspec.Struct):
    arrays: dict[str, dict[str, tuple[str, tuple[int, ...], str, bytes]]]
    configs: dict[str, dict[str, Any]]
    metrics: dict[str, dict[str, Any]]


def dump_state(state: RecordDict) -> bytes:
    saved = _Saved(
        {
            name: {key: (a.dtype, a.shape, a.stype, a.data) for key, a in record.items()}
            for name, record in state.array_records.items()
        },
        {name: dict(record) for name, record in state.config_records.items()},
        {name: dict(record) for name, record in state.metric_records.items()},
    )
    return _HEADING + checked.dump(saved)


def load_state(data: bytes) -> RecordDict:
    if not data.startswith(_HEADING):
        raise checked.ChecksumError("it is not of format 1")
    saved, state = checked.load(data[len(_HEADING) :], _Saved), RecordDict()
    for name, arrays in saved.arrays.items():
        state[name] = ArrayRecord({key: Array(*fields) for key, fields in arrays.items()})
    for name, values in saved.configs.items():
        state[name] = ConfigRecord(values)
    for name, values in saved.metrics.items():
        state[name] = MetricRecord(values)
    return state


class PrivateState:
    def __init__(self, directory: Path, model: str) -> None:
        self.folder = directory / hashlib.sha256(model.encode()).hexdigest()[:16]

    def save(self, round: int, state: RecordDict) -> None:
        write_whole(self._path(round), dump_state(state), 0o600)
        for old in [earlier for earlier in self._rounds() if earlier < round][:-1]:
            self._path(old).unlink()

    def resume(self, session: str, committed: int, trained: int) -> RecordDict | None:
        """The state to go on from, if any. `trained` is its last round that was committed."""
        marker = self.folder / "session"
        restarted = marker.exists() and marker.read_bytes() == session.encode()
        # Within its session, the round that is under way may yet be committed.
        newest = self.newest(committed + restarted)
        if newest < trained:
            raise InputError(
                f"its private state of round {trained} is missing. Restore that node's state "
                "folder, or start a new run"
            )
        state = self.load(newest) if newest else None
        if not restarted:
            for later in (round for round in self._rounds() if round > committed):
                self._path(later).unlink()
            write_whole(marker, session.encode(), 0o600)
        return state

    def newest(self, through: int) -> int:
        """The last saved round up to `through`, or 0."""
        return max((round for round in self._rounds() if round <= through), default=0)

    def load(self, round: int) -> RecordDict:
        path = self._path(round)
        try:
            return load_state(path.read_bytes())
        except checked.ChecksumError as error:
            raise InputError(f"{path} is unreadable ({error}). Restore it from a backup") from None

    def _path(self, round: int) -> Path:
        return self.folder / f"round-{round}.state"

    def _rounds(self) -> list[int]:
        stems = (path.stem.removeprefix("round-") for path in self.folder.glob("round-*.state"))
        return sorted(int(stem) for stem in stems if stem.isdecimal())
