"""Opens the shares in a sealed model, also after databases have got new keys.

A key that was replaced may have been stolen, so two rules limit what it can still vouch for:

- All shares of a piece must open under one list of database keys. Keys that were never in the
  federation file at the same time therefore do not add up.
- A database stamps its shares with the list in its own file (see `sealing.stamped`), and they do
  not open under any earlier list. So a replaced key cannot add its share to those that the other
  databases sealed after the replacement.

Shares with an earlier stamp do open, since a database may have been late to get the new file.
"""

from collections.abc import Sequence

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec.structs import replace

from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import Channel, Meaning, stamped
from flwr_fsl.protocol.messages import OWNER, Envelope, Request, database_index


class OwnerMail:
    """The owner's end of the channels from the databases, under every list of their keys."""

    def __init__(
        self, key: X25519PrivateKey, federation: Federation, run: int, channel: type[Channel]
    ) -> None:
        self._key_lists = [*federation.former_databases, federation.databases]  # the oldest first
        self._channels = [
            channel(OWNER, key, replace(federation, databases=keys, former_databases=()), run)
            for keys in self._key_lists
        ]
        # These sets hold the databases' indices, and grow with each piece.
        self.opened: set[int] = set()
        self.opened_by_former_key: set[int] = set()
        # These are the databases whose shares are in the latest piece, and did not open.
        self.shut: set[int] = set()

    def open(self, piece: Request) -> Request:
        """The piece with its shares in the clear, and without those that do not open."""
        (task,) = piece.tasks
        senders = _senders(task.inbox)
        best: list[Envelope] = []
        present_keys = self._key_lists[-1]
        best_keys = present_keys
        for position in reversed(range(len(self._key_lists))):
            opened = self._open_under(position, piece)
            if len(_senders(opened)) > len(_senders(best)):
                best = opened
                best_keys = self._key_lists[position]
            if _senders(best) == senders:
                break

        self.shut = senders - _senders(best)
        for database in _senders(best):
            self.opened.add(database)
            if best_keys[database] != present_keys[database]:
                self.opened_by_former_key.add(database)
        return replace(piece, tasks=(replace(task, inbox=tuple(best)),))

    def _open_under(self, position: int, piece: Request) -> list[Envelope]:
        """The envelopes that open under the list of keys at this position in the history."""
        (task,) = piece.tasks
        channel = self._channels[position]
        unstamped = channel.meaning(piece, task)
        known_by_then = self._key_lists[: position + 1]
        meanings = [unstamped, *(stamped(unstamped, keys) for keys in known_by_then)]
        opened = [_open_with_any(channel, envelope, meanings) for envelope in task.inbox]
        return [envelope for envelope in opened if envelope is not None]


def _open_with_any(
    channel: Channel, envelope: Envelope, meanings: Sequence[Meaning]
) -> Envelope | None:
    for meaning in meanings:
        opened = channel.open(envelope, meaning)
        if opened is not None:
            return opened
    return None


def _senders(envelopes: Sequence[Envelope]) -> set[int]:
    indices = [database_index(envelope.sender) for envelope in envelopes]
    return {index for index in indices if index is not None}
