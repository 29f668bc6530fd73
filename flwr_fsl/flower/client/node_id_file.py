"""Keeps a node's id on disk while it is online, so that it can come back at once if it is killed.

A SuperLink takes a killed node to be online for a minute, and refuses its key meanwhile. The node
may end that by going offline, but only under its id, which the SuperLink will not tell it again.
"""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from flwr_fsl.errors import InputError
from flwr_fsl.storage.files import make_folder, write_whole

log = logging.getLogger("flwr.fsl")

_NAME_LENGTH = 16
_NODE_ID_LIMIT = 2**64
# A process that was just killed may take so many seconds to let go of its lock.
_LOCK_WAIT = 1.0


class NodeIdFile:
    """The file at `path`. Without it a return only takes longer, so no failure here is fatal."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path

    def read(self) -> int | None:
        if self._path is None:
            return None
        try:
            node_id = int(self._path.read_bytes())
        except (OSError, ValueError):
            return None
        return node_id if 0 <= node_id < _NODE_ID_LIMIT else None

    def write(self, node_id: int) -> None:
        if self._path is None:
            return
        try:
            write_whole(self._path, f"{node_id}\n".encode())
        except OSError as error:
            _warn_of_slow_return(f"cannot write {self._path} ({error.strerror})")

    def remove(self) -> None:
        if self._path is not None:
            with suppress(OSError):
                self._path.unlink()


@contextmanager
def held_in(folder: Path | None, superlink: str, public_key: bytes) -> Iterator[NodeIdFile]:
    """The file for this key at this SuperLink, locked so that no client ousts a living one."""
    if folder is None:
        _warn_of_slow_return("has neither a state folder nor a home")
        yield NodeIdFile()
        return

    name = hashlib.sha256(superlink.encode() + public_key).hexdigest()[:_NAME_LENGTH]
    lock = FileLock(folder / f"{name}.node-id.lock")
    file = NodeIdFile(folder / f"{name}.node-id")
    try:
        make_folder(folder)
        lock.acquire(timeout=_LOCK_WAIT)
    except Timeout:
        raise InputError(
            "Another client on this machine has the same --auth-supernode-private-key. Stop it, "
            "or give this one a key of its own."
        ) from None
    except OSError as error:
        _warn_of_slow_return(f"cannot write to {folder} ({error.strerror})")
        file = NodeIdFile()
    try:
        yield file
    finally:
        lock.release()


def _warn_of_slow_return(cause: str) -> None:
    log.warning(
        "This client %s, so after a crash it will need a minute to rejoin. Set fsl-state in its "
        "node config to a folder that it can write to",
        cause,
    )
