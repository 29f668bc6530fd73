"""Takes the id of each table row from the coordinator to the clients, once for each.

Every config has the list's digest. The list itself goes with the first such message to a node,
which keeps it in its state folder. It goes again after any error reply, since the error may be
that the node has lost it. None of this depends on a client's data.
"""

import hashlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path

import msgspec
import numpy as np
from flwr.app import Context, Message, RecordDict
from flwr.serverapp import Grid

from flwr_fsl.errors import InputError
from flwr_fsl.flower.calls import CONFIG_RECORD
from flwr_fsl.flower.grids import WrappedGrid
from flwr_fsl.flower.node.identity import DATA, STATE
from flwr_fsl.flower.records import to_record
from flwr_fsl.storage.files import write_whole

# The list travels in a record of this name, and a config has its digest under the same key.
CATALOGUE = "catalogue"
_FILE_NAME = "catalogue.json"


class CatalogueGrid(WrappedGrid):
    """Adds the list of ids, in the order of their rows, to the messages that must carry it."""

    def __init__(self, grid: Grid, item_ids: Sequence[str]) -> None:
        super().__init__(grid)
        encoded = msgspec.json.encode(list(item_ids))
        self.digest = _digest_of(encoded)
        self._record = to_record({CATALOGUE: np.frombuffer(encoded, np.uint8)})
        self._informed: set[int] = set()

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return super().push_messages([self._with_list(message) for message in messages])

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        replies = super().pull_messages(message_ids)
        for reply in replies:
            if reply.has_error():
                self._informed.discard(reply.metadata.src_node_id)
        return replies

    def _with_list(self, message: Message) -> Message:
        metadata = message.metadata
        if metadata.dst_node_id in self._informed or CONFIG_RECORD not in message.content:
            return message
        self._informed.add(metadata.dst_node_id)
        return Message(
            RecordDict({**message.content, CATALOGUE: self._record}),
            metadata.dst_node_id,
            metadata.message_type,
            ttl=metadata.ttl,
            group_id=metadata.group_id,
        )


def receive(message: Message, context: Context) -> None:
    """On a client, store the list if the message has it, and refuse a message that needs it."""
    file = _file_of(context)
    config = message.content.config_records.get(CONFIG_RECORD)
    if config is None or CATALOGUE not in config:
        return
    record = message.content.array_records.get(CATALOGUE)
    try:
        if record is not None:
            write_whole(file, record[CATALOGUE].numpy().tobytes())
        _stored(file, str(config[CATALOGUE]))
    except OSError as error:
        raise InputError(f"It cannot keep the catalogue in {STATE} ({error.strerror}).") from None


def item_ids(context: Context, digest: str) -> list[str]:
    """On a client, the id of each row, from the list that has this digest."""
    return msgspec.json.decode(_stored(_file_of(context), digest), type=list[str])


def _file_of(context: Context) -> Path:
    folder = Path(str(context.node_config.get(STATE, "")))
    if not folder.is_absolute():
        raise InputError(
            f"With {DATA}, this node needs {STATE} too: the absolute path of a folder for the "
            "catalogue and its users' vectors."
        )
    return folder / _FILE_NAME


@lru_cache(maxsize=1)
def _stored(file: Path, digest: str) -> bytes:
    encoded = file.read_bytes() if file.exists() else b""
    if _digest_of(encoded) != digest:
        raise InputError("It lacks the run's catalogue, which comes with the next message.")
    return encoded


def _digest_of(encoded: bytes) -> str:
    return hashlib.sha256(encoded).hexdigest()
