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

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from msgspec.structs import replace

from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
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

CLIENT = "client"
DOMAIN = b"flwr-fsl sealed envelope 1"
_NONCE_BYTES = 12
_KEY_BYTES = 32

# (step, sender, receiver) → what a wrap is bound to, or None if the order has no such envelope
Meaning = Callable[[EnvelopeKind, str, str], bytes | None]


def address_of(kind: str, key: X25519PrivateKey) -> str:
    """A client's or a coordinator's address is its key, so nobody can answer in its name."""
    return f"{kind}-{keys.public_text(key)}"


def proof(key: X25519PrivateKey, peer: str, node: int) -> bytes:
    """Shows the holder of `peer` that this node has `key`. Only those two can make it."""
    return derive(key, peer, f"greeting of node {node} ")


def derive(key: X25519PrivateKey, peer: str, purpose: str = "") -> bytes:
    """A secret that only the holders of `key` and of `peer` can work out."""
    context = purpose + "".join(sorted([peer, keys.public_text(key)]))
    shared = key.exchange(keys.parse_public(peer))
    return HKDF(SHA256(), _KEY_BYTES, None, DOMAIN + context.encode()).derive(shared)


def stamped(meaning: Meaning, database_keys: tuple[str, ...]) -> Meaning:
    """`meaning`, with the owner's envelopes also bound to this list of the databases' keys.

    Databases stamp from the first replacement on. `owner_mail` explains what that prevents.
    """

    def bound(kind: EnvelopeKind, sender: str, receiver: str) -> bytes | None:
        facts = meaning(kind, sender, receiver)
        if facts is None or receiver != OWNER:
            return facts
        return facts + digest(("database keys", database_keys))

    return bound


class Channel:
    """One party's end of all its sealed channels."""

    def __init__(
        self, address: str, key: X25519PrivateKey, federation: Federation, run: int
    ) -> None:
        self._address, self._key, self._federation, self.run = address, key, federation, run
        self._ciphers: dict[str, AESGCM] = {}

    def meaning(self, request: Request, task: Task) -> Meaning:
        binding = Binding(request, task)

        def bound(step: EnvelopeKind, sender: str, receiver: str) -> bytes | None:
            facts = binding.of(step, sender, receiver)
            return facts and b"%d " % self.run + facts

        if self._federation.former_databases:
            return stamped(bound, self._federation.databases)
        return bound

    def seal(self, envelope: Envelope, meaning: Meaning) -> Envelope:
        """Leaves out any receiver that the federation does not allow."""
        body_key = os.urandom(_KEY_BYTES)
        body = AESGCM(body_key).encrypt(bytes(_NONCE_BYTES), envelope.body.data, None)
        secret = body_key + hashlib.sha256(body).digest()
        wraps = {}
        for receiver in envelope.receivers:
            bound = meaning(envelope.kind, self._address, receiver)
            if bound and (cipher := self._cipher(receiver, envelope.kind)):
                nonce = os.urandom(_NONCE_BYTES)
                wraps[receiver] = Blob(nonce + cipher.encrypt(nonce, secret, bound))
        return Envelope(
            *(envelope.kind, self._address, tuple(wraps), Blob(body)),
            keys=tuple(wraps.values()),
            commitment=self.commitment(body_key),
        )

    def commitment(self, body_key: bytes) -> Blob | None:
        return Blob(digest(("body key", body_key)))

    def open(self, envelope: Envelope, meaning: Meaning) -> Envelope | None:
        """None if it was altered, replayed, or meant for another party or another order."""
        cipher = self._cipher(envelope.sender, envelope.kind)
        bound = meaning(envelope.kind, envelope.sender, self._address)
        if cipher is None or bound is None or len(envelope.keys) != 1:
            return None
        wrap, body = envelope.keys[0].data, envelope.body.data
        try:
            secret = cipher.decrypt(wrap[:_NONCE_BYTES], wrap[_NONCE_BYTES:], bound)
            if not hmac.compare_digest(secret[_KEY_BYTES:], hashlib.sha256(body).digest()):
                return None
            if envelope.commitment != self.commitment(secret[:_KEY_BYTES]):
                return None
            plain = AESGCM(secret[:_KEY_BYTES]).decrypt(bytes(_NONCE_BYTES), body, None)
        except (InvalidTag, ValueError):
            return None
        return Envelope(envelope.kind, envelope.sender, (self._address,), Blob(plain))

    def prove(self, peer: str, node: int) -> bytes:
        return proof(self._key, peer, node)

    def open_all(self, request: Request) -> Request:
        """What does not open is dropped, which to the role is that sender's silence."""
        tasks = []
        for task in request.tasks:
            meaning = self.meaning(request, task)
            opened = (self.open(envelope, meaning) for envelope in task.inbox)
            tasks.append(replace(task, inbox=tuple(filter(None, opened))))
        return replace(request, tasks=tuple(tasks))

    def _cipher(self, peer: str, step: EnvelopeKind) -> AESGCM | None:
        if (text := self._peer_key(peer, step)) is None:
            return None
        if text not in self._ciphers:
            try:
                self._ciphers[text] = AESGCM(derive(self._key, text))
            except ValueError:
                return None
        return self._ciphers[text]

    def _peer_key(self, peer: str, step: EnvelopeKind) -> str | None:
        """Every channel has a database at exactly one end, but for shares that are encrypted."""
        federation, index = self._federation, database_index(peer)
        if database_index(self._address) is None or step is EnvelopeKind.CIPHER:
            known = index is not None and index < len(federation.databases)
            return federation.databases[index] if known and index is not None else None
        if peer == OWNER:
            return federation.owner if step is EnvelopeKind.READ else None
        kind, _, key = peer.partition("-")
        if kind == COORDINATOR:
            return key if step is EnvelopeKind.LOAD else None
        return key if kind == CLIENT and federation.admits(key) else None


class Sealed:
    """A role behind a channel."""

    def __init__(self, party: Party, channel: Channel) -> None:
        self._party, self._channel = party, channel

    def handle(self, request: Request) -> Reply:
        # Smaller fields are for the audit. In one, a large value would show through its mask.
        if request.setup.prime != MERSENNE_31:
            return Reply(problem=Problem(ProblemKind.FAILED, "the request names another field"))
        reply = self._party.handle(self._channel.open_all(request))
        outcomes = []
        for task, outcome in zip(request.tasks, reply.outcomes, strict=False):
            meaning = self._channel.meaning(request, task)
            outbox = tuple(self._channel.seal(envelope, meaning) for envelope in outcome.outbox)
            outcomes.append(replace(outcome, outbox=outbox))
        return replace(reply, outcomes=tuple(outcomes))
