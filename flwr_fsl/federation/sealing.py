"""End-to-end encryption of envelopes, so that the coordinator relays what it cannot read.

A body is encrypted once, with AES-256-GCM under a fresh key. That key and the ciphertext's
SHA-256 are then wrapped for each receiver under a pairwise key, from X25519 and HKDF. The hash
stops one receiver from forging a body for the others. A public hash of the key stops the sender
from giving receivers different keys, under which one ciphertext could read differently. A wrap is
bound to the run and to the envelope's meaning, which `protocol.binding` defines.
"""

import hashlib
import hmac
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from msgspec.structs import replace

from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.federation import body_cipher, keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.stamps import WRAP_BYTES, stamp_for
from flwr_fsl.protocol.binding import Binding, digest
from flwr_fsl.protocol.messages import (
    COORDINATOR,
    OWNER,
    Blob,
    Envelope,
    EnvelopeKind,
    Party,
    Problem,
    ProblemKind,
    Reply,
    Request,
    Task,
    database_index,
)
from flwr_fsl.stages import stage

CLIENT = "client"
DOMAIN = b"flwr-fsl sealed envelope 1"
_NONCE_BYTES = 12
_KEY_BYTES = 32
# This many pairwise keys take about 30 MB. A real client has one for each database.
_CACHED_PAIRS = 2**16

# A meaning takes an envelope's kind, sender and receiver, and returns the bytes that its wrap is
# bound to. It returns None if the order has no use for such an envelope.
Meaning = Callable[[EnvelopeKind, str, str], bytes | None]


def address_of(kind: str, key: X25519PrivateKey) -> str:
    """A client's or a coordinator's address is its key, so nobody can answer in its name."""
    return f"{kind}-{keys.public_text(key)}"


def proof(key: X25519PrivateKey, peer: str, node: int) -> bytes:
    """Shows the party with the public key `peer` that this Flower node has `key`.

    Only those two can make it.
    """
    return derive(key, peer, purpose=f"greeting of node {node} ")


def derive(key: X25519PrivateKey, peer: str, purpose: str = "") -> bytes:
    """A secret that only the party with `key` and the party with the public key `peer` can make."""
    # The two public keys are sorted, so that both parties get the same text.
    both_keys = "".join(sorted([peer, keys.public_text(key)]))
    info = DOMAIN + (purpose + both_keys).encode()
    shared = key.exchange(keys.parse_public(peer))
    return HKDF(algorithm=SHA256(), length=_KEY_BYTES, salt=None, info=info).derive(shared)


@dataclass(frozen=True)
class _Holder:
    """A private key that is known by its public half."""

    public: str
    key: X25519PrivateKey = field(compare=False, repr=False)


@lru_cache(maxsize=_CACHED_PAIRS)
def _pairwise_key(holder: _Holder, peer: str) -> bytes:
    """This is cached, because every message needs it and it is slow to derive.

    Where a process stands for many clients, each finds only the entries of the key that it holds.
    """
    return derive(holder.key, peer)


def _with_stamp(bound: bytes, stamp: bytes) -> bytes:
    """What a wrap is bound to, so that nobody can change its stamp or take it off."""
    if not stamp:
        return bound
    return bound + digest(("stamp", stamp))


class Channel:
    """One party's end of all its sealed channels, in the Flower run with the id `run`."""

    def __init__(
        self, address: str, key: X25519PrivateKey, federation: Federation, run: int
    ) -> None:
        self._address = address
        self._key = key
        self._holder = _Holder(keys.public_text(key), key)
        self._federation = federation
        self.run = run
        # The pairwise ciphers are kept by the peer's public key.
        self._ciphers: dict[str, AESGCM] = {}

    @property
    def federation(self) -> Federation:
        return self._federation

    def meaning(self, request: Request, task: Task) -> Meaning:
        """What the envelopes of this task are bound to."""
        binding = Binding(request, task)

        def bound(kind: EnvelopeKind, sender: str, receiver: str) -> bytes | None:
            facts = binding.of(kind, sender, receiver)
            if facts is None:
                return None
            return b"%d " % self.run + facts

        return bound

    @stage
    def seal(self, envelope: Envelope, meaning: Meaning) -> Envelope:
        """Encrypt an envelope. Any receiver that the federation does not allow is left out."""
        body_key = os.urandom(_KEY_BYTES)
        ciphertext = body_cipher.encrypt(body_key, envelope.body.data)
        secret = body_key + hashlib.sha256(ciphertext).digest()
        wraps = {}
        for receiver in envelope.receivers:
            bound = meaning(envelope.kind, self._address, receiver)
            if bound is None:
                continue
            cipher = self._cipher(receiver, envelope.kind)
            if cipher is None:
                continue
            nonce = os.urandom(_NONCE_BYTES)
            stamp = stamp_for(self._federation) if receiver == OWNER else b""
            wrapped = cipher.encrypt(nonce, secret, associated_data=_with_stamp(bound, stamp))
            wraps[receiver] = Blob(nonce + wrapped + stamp)
        return Envelope(
            kind=envelope.kind,
            sender=self._address,
            receivers=tuple(wraps),
            body=Blob(ciphertext),
            keys=tuple(wraps.values()),
            commitment=self.commitment(body_key),
        )

    def commitment(self, body_key: bytes) -> Blob | None:
        """The public hash that holds a sender to one key for all receivers."""
        return Blob(digest(("body key", body_key)))

    def open(self, envelope: Envelope, meaning: Meaning) -> Envelope | None:
        """Decrypt an envelope that has only this party's wrap left.

        Returns None if it was altered, replayed, or meant for another party or another order.
        """
        cipher = self._cipher(envelope.sender, envelope.kind)
        bound = meaning(envelope.kind, envelope.sender, self._address)
        if cipher is None or bound is None or len(envelope.keys) != 1:
            return None
        wrap = envelope.keys[0].data
        nonce = wrap[:_NONCE_BYTES]
        wrapped = wrap[_NONCE_BYTES:WRAP_BYTES]
        stamp = bytes(wrap[WRAP_BYTES:])
        ciphertext = envelope.body.data
        try:
            secret = cipher.decrypt(nonce, wrapped, associated_data=_with_stamp(bound, stamp))
            body_key = secret[:_KEY_BYTES]
            body_hash = secret[_KEY_BYTES:]
            if not hmac.compare_digest(body_hash, hashlib.sha256(ciphertext).digest()):
                return None
            if envelope.commitment != self.commitment(body_key):
                return None
            plain = body_cipher.decrypt(body_key, ciphertext)
        except (InvalidTag, ValueError):
            return None
        return Envelope(envelope.kind, envelope.sender, (self._address,), Blob(plain))

    def prove(self, peer: str, node: int) -> bytes:
        """This party's `proof` for a peer."""
        return proof(self._key, peer, node)

    @stage
    def open_all(self, request: Request) -> Request:
        """Open every task's inbox. What does not open is dropped, and so counts as silence."""
        tasks = []
        for task in request.tasks:
            meaning = self.meaning(request, task)
            opened = [self.open(envelope, meaning) for envelope in task.inbox]
            inbox = tuple(envelope for envelope in opened if envelope is not None)
            tasks.append(replace(task, inbox=inbox))
        return replace(request, tasks=tuple(tasks))

    def _cipher(self, peer: str, kind: EnvelopeKind) -> AESGCM | None:
        """The cipher that this party shares with a peer, or None if they have no channel."""
        peer_key = self._peer_key(peer, kind)
        if peer_key is None:
            return None
        if peer_key not in self._ciphers:
            try:
                self._ciphers[peer_key] = AESGCM(_pairwise_key(self._holder, peer_key))
            except ValueError:  # The peer's address does not hold a usable key.
                return None
        return self._ciphers[peer_key]

    def _peer_key(self, peer: str, kind: EnvelopeKind) -> str | None:
        """The peer's public key, if the two may exchange this kind of envelope.

        Every channel has a database at exactly one end, so no database can get another's shares.
        The one exception is CIPHER, whose shares are encrypted under keys that only clients get.
        """
        is_database = database_index(self._address) is not None
        if not is_database or kind is EnvelopeKind.CIPHER:
            return self._database_key(peer)
        if peer == OWNER:
            return self._federation.owner if kind is EnvelopeKind.READ else None
        role, _, key = peer.partition("-")
        if role == COORDINATOR:
            return key if kind is EnvelopeKind.LOAD else None
        if role == CLIENT and self._federation.admits(key):
            return key
        return None

    def _database_key(self, address: str) -> str | None:
        index = database_index(address)
        if index is None or index >= len(self._federation.databases):
            return None
        return self._federation.databases[index]


class Sealed:
    """A role behind a channel, which opens all that the role gets and seals all that it sends."""

    def __init__(self, party: Party, channel: Channel) -> None:
        self._party = party
        self._channel = channel

    def handle(self, request: Request) -> Reply:
        # Only the audit may use a smaller field. There, a large value would show through its mask.
        if request.setup.prime != MERSENNE_31:
            return Reply(problem=Problem(ProblemKind.FAILED, "the request names another field"))
        reply = self._party.handle(self._channel.open_all(request))
        outcomes = []
        # A reply that refuses the whole request has no outcomes.
        for task, outcome in zip(request.tasks, reply.outcomes, strict=False):
            meaning = self._channel.meaning(request, task)
            outbox = tuple(self._channel.seal(envelope, meaning) for envelope in outcome.outbox)
            outcomes.append(replace(outcome, outbox=outbox))
        return replace(reply, outcomes=tuple(outcomes))
