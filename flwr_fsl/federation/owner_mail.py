"""Opens the shares in a sealed model, also after databases have got new keys.

A key that was replaced may have been stolen, so two rules limit what it can still vouch for:

- All shares of a piece must open under one list of database keys. Keys that were never in the
  federation file at the same time therefore do not add up.
- A share does not open beside one whose key its stamp names as replaced (see `stamps`). So a
  replaced key cannot add its share to those that the other databases sealed after the replacement.

A database that was late to get the new file only has a shorter stamp, so its shares do open.
"""

from collections.abc import Sequence

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec.structs import replace

from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import Channel
from flwr_fsl.federation.stamps import named_as_replaced, shares_by_database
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
        meaning = channel.meaning(piece, task)
        senders = _senders(task.inbox)
        listed = enumerate(self._key_lists[position])
        senders_keys = {database: key for database, key in listed if database in senders}

        opened = []
        for _, share in shares_by_database(piece):
            if named_as_replaced(share, senders_keys):
                continue
            in_the_clear = channel.open(share, meaning)
            if in_the_clear is not None:
                opened.append(in_the_clear)
        return opened


def _senders(envelopes: Sequence[Envelope]) -> set[int]:
    indices = [database_index(envelope.sender) for envelope in envelopes]
    return {index for index in indices if index is not None}
