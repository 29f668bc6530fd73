"""A node's `Attempts` on disk, so that a restart does not let it join or close anything twice.

Format 1. Flower forgets `context.state` when a SuperNode restarts, and the node's key still opens
the envelopes of before.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.storage import checked
from flwr_fsl.storage.files import write_whole

_HEADING = b"FSLa\x01"


@contextmanager
def kept_in(path: Path) -> Iterator[Attempts]:
    """Changes are on disk when the block ends. The lock makes simultaneous messages take turns."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(f".{path.name}.lock")):
            attempts = _load(path)
            before = copy.deepcopy(attempts)
            yield attempts
            if attempts != before:
                write_whole(path, _HEADING + checked.dump(attempts), 0o600)
    except OSError as error:
        raise InputError(
            f"This node cannot write {path} ({error.strerror}). Check the free space, or set "
            "fsl-state (fsl-store on a database) to a place that it can write."
        ) from None


def _load(path: Path) -> Attempts:
    if not path.exists():
        return Attempts()
    data = path.read_bytes()
    try:
        if not data.startswith(_HEADING):
            raise checked.ChecksumError("it is not of format 1")
        return checked.load(data[len(_HEADING) :], Attempts)
    except checked.ChecksumError as error:
        raise InputError(
            f"{path} is unreadable ({error}). Delete it while no run is under way."
        ) from None
