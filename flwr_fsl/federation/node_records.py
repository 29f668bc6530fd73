"""What a node must not forget when it restarts: the attempts that it has joined, and its budget.

Each file is of format 1. Flower forgets `context.state` when a SuperNode restarts, while the
node's key still opens the envelopes of before, and its data is still the same.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from filelock import FileLock

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.privacy.accounting import Budget
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.storage import checked
from flwr_fsl.storage.files import write_whole

T = TypeVar("T")


@dataclass(frozen=True)
class RecordFile(Generic[T]):
    kind: type[T]
    heading: bytes
    remedy: str  # if it is unreadable

    @contextmanager
    def kept_in(self, path: Path | None, otherwise: T) -> Iterator[T]:
        """Changes are on disk when the block ends. Simultaneous messages take turns."""
        if path is None:
            yield otherwise
            return
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_name(f".{path.name}.lock")):
                record = self._load(path) if path.exists() else otherwise
                before = copy.deepcopy(record)
                yield record
                if record != before:
                    write_whole(path, self.heading + checked.dump(record), 0o600)
        except OSError as error:
            raise InputError(
                f"This node cannot write {path} ({error.strerror}). Check the free space, or set "
                "fsl-state (the store, on a database) to a place that it can write."
            ) from None

    def _load(self, path: Path) -> T:
        data = path.read_bytes()
        try:
            if not data.startswith(self.heading):
                raise checked.ChecksumError("it is not of format 1")
            return checked.load(data[len(self.heading) :], self.kind)
        except checked.ChecksumError as error:
            raise InputError(f"{path} is unreadable ({error}). {self.remedy}") from None


def attempts_beside(store: Path) -> Path:
    """A server and a SuperNode use the same file, so a store can move between them."""
    return store.with_name(f"{store.name}.attempts")


ATTEMPTS = RecordFile(Attempts, b"FSLa\x01", "Delete it while no run is under way.")
BUDGET = RecordFile(Budget, b"FSLb\x01", "Deleting it grants a whole new privacy budget.")
