"""Files that are replaced whole or not at all, and locks on directories."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from filelock import FileLock, Timeout

from flwr_fsl.errors import InputError

# Long enough for a killed run's processes to go.
_LOCK_WAIT = 3.0


@contextmanager
def replacing(path: Path, mode: int = 0o644) -> Iterator[IO[bytes]]:
    """Write beside `path`, and put the file in its place only if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        draft.chmod(mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, data: bytes, mode: int = 0o644) -> None:
    with replacing(path, mode) as file:
        file.write(data)


@contextmanager
def exclusive(directory: Path) -> Iterator[None]:
    """Hold a directory for one run. The lock goes with the process, however that ends."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock = FileLock(directory / ".lock")
        lock.acquire(timeout=_LOCK_WAIT)
    except Timeout:
        raise InputError(
            f"{directory} is in use by another run. Wait for that to end, or use another directory."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {directory} ({error.strerror}). Choose another."
        ) from None
    try:
        yield
    finally:
        lock.release()
