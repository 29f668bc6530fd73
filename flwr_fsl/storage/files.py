"""Files that are replaced whole or not at all, and locks on directories."""

import errno
import logging
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import IO

from filelock import FileLock, Timeout

from flwr_fsl.errors import InputError

log = logging.getLogger("flwr.fsl")

# These are the permissions of a file that is written here.
READABLE_BY_ALL = 0o644
OWNER_ONLY = 0o600

# A lock is waited for so many seconds, which is long enough for a killed run's processes to go.
LOCK_WAIT = 3.0

# These errors mean that a write was lost. Any other error from syncing a folder means only that
# the system cannot sync one.
_DISK_FAILURES = {errno.EIO, errno.ENOSPC, errno.EDQUOT}


def _sync(descriptor: int) -> None:
    """Wait until an open file or folder is on the disk."""
    if sys.platform == "darwin":
        import fcntl

        # On macOS, fsync stops at the drive's cache. The full sync goes further, but not every
        # file system has it.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Make the names in a folder outlast a power cut, where the system allows it.

    Windows does not open a folder, and some network and FUSE file systems do not sync one.
    """
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in _DISK_FAILURES:
            raise


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, so that they outlast a power cut."""
    if folder.is_dir():
        return
    missing = [folder, *takewhile(lambda path: not path.exists(), folder.parents)]
    folder.mkdir(parents=True, exist_ok=True)
    for path in reversed(missing):
        sync_folder(path.parent)


@contextmanager
def replacing(path: Path, mode: int = READABLE_BY_ALL) -> Iterator[IO[bytes]]:
    """Write a draft beside `path`, which takes its place only if the block ends without error."""
    make_folder(path.parent)
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            draft.chmod(mode)
            _sync(descriptor)
        draft.replace(path)
        sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, data: bytes, mode: int = READABLE_BY_ALL) -> None:
    """After a crash at any moment, the file has either its old contents or all of the new."""
    with replacing(path, mode) as file:
        file.write(data)


def keep_aside(path: Path) -> None:
    """Free a name for a new file. The old file may be the only copy, so it gets another name."""
    aside = path.with_name(f"{path.name}.replaced-{time.time_ns()}")
    path.rename(aside)
    sync_folder(path.parent)
    log.warning("%s was there already. The old file is kept as %s", path, aside.name)


def write_keeping_old(path: Path, data: bytes) -> None:
    """Like `write_whole`, but a file with other contents is kept aside."""
    if path.exists() and path.read_bytes() != data:
        keep_aside(path)
    write_whole(path, data)


@contextmanager
def exclusive(directory: Path) -> Iterator[None]:
    """Hold a directory for one run. The lock goes with the process, however that ends."""
    try:
        make_folder(directory)
        lock = FileLock(directory / ".lock")
        lock.acquire(timeout=LOCK_WAIT)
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


def refuse_existing(path: Path) -> None:
    """Refuse to let a command's `--output` overwrite a file."""
    if path.exists():
        raise InputError(f"{path} exists. Remove it, or choose another name with --output.")
