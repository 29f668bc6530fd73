"""End-to-end encryption of envelopes, so that the coordinator relays what it cannot read.

A body is encrypted once, with AES-256-GCM under a fresh key. That key and the ciphertext's
SHA-256 are then wrapped for each receiver under a pairwise key, from X25519 and HKDF. The hash
stops one receiver from forging a body for the others. A wrap is bound to the run, the setup, the
last commit, the round, the attempt, the step, the sender and the receiver.
"""

import hashlib
import hmac
import os

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from msgspec.structs import replace

from flwr_fsl.flower import keys
from flwr_fsl.flower.federation import Federation
from flwr_fsl.protocol.messages import (
    COORDINATOR,
    OWNER,
    Blob,
    Envelope,
    Party,
    Reply,
    Request,
    Step,
    Tag,
    database_index,
)

CLIENT = "client"
_DOMAIN = b"flwr-fsl sealed envelope 1"
_NONCE_BYTES = 12
_KEY_BYTES = 32


def address_of(kind: str, key: X25519PrivateKey) -> str:
    """A client's or a coordinator's address is its key, so nobody can answer in its name."""
    return f"{kind}-{keys.public_text(key)}"


def proof(key: X25519PrivateKey, peer: str, node: int) -> bytes:
    """Shows the holder of `peer` that this node has `key`. Only those two can make it."""
    return _derive(key, peer, f"greeting of node {node} ")


def _derive(key: X25519PrivateKey, peer: str, purpose: str = "") -> bytes:
    context = purpose + "".join(sorted([peer, keys.public_text(key)]))
    shared = key.exchange(keys.parse_public(peer))
    return HKDF(SHA256(), _KEY_BYTES, None, _DOMAIN + context.encode()).derive(shared)


class Channel:
    """One party's end of all its sealed channels."""

    def __init__(
        self, address: str, key: X25519PrivateKey, federation: Federation, run: int
    ) -> None:
        self._address, self._key, self._federation, self._run = address, key, federation, run
        self._ciphers: dict[str, AESGCM] = {}

    def seal(self, envelope: Envelope, request: Request, tag: Tag) -> Envelope:
        """Leaves out any receiver that the federation does not allow."""
        body_key = os.urandom(_KEY_BYTES)
        body = AESGCM(body_key).encrypt(bytes(_NONCE_BYTES), envelope.body.data, None)
        secret = body_key + hashlib.sha256(body).digest()
        wraps = {}
        for receiver in envelope.receivers:
            if cipher := self._cipher(receiver, envelope.step):
                nonce = os.urandom(_NONCE_BYTES)
                bound = self._binding(request, tag, envelope.step, self._address, receiver)
                wraps[receiver] = Blob(nonce + cipher.encrypt(nonce, secret, bound))
        return Envelope(
            envelope.step, self._address, tuple(wraps), Blob(body), tuple(wraps.values())
        )

    def open(self, envelope: Envelope, request: Request, tag: Tag) -> Envelope | None:
        """None if it was altered, replayed or meant for another."""
        cipher = self._cipher(envelope.sender, envelope.step)
        if cipher is None or len(envelope.keys) != 1:
            return None
        wrap, body = envelope.keys[0].data, envelope.body.data
        bound = self._binding(request, tag, envelope.step, envelope.sender, self._address)
        try:
            secret = cipher.decrypt(wrap[:_NONCE_BYTES], wrap[_NONCE_BYTES:], bound)
            if not hmac.compare_digest(secret[_KEY_BYTES:], hashlib.sha256(body).digest()):
                return None
            plain = AESGCM(secret[:_KEY_BYTES]).decrypt(bytes(_NONCE_BYTES), body, None)
        except (InvalidTag, ValueError):
            return None
        return Envelope(envelope.step, envelope.sender, (self._address,), Blob(plain))

    def prove(self, peer: str, node: int) -> bytes:
        return proof(self._key, peer, node)

    def open_all(self, request: Request) -> Request:
        """What does not open is dropped, which to the role is that sender's silence."""
        tasks = []
        for task in request.tasks:
            opened = (self.open(envelope, request, task.tag) for envelope in task.inbox)
            tasks.append(replace(task, inbox=tuple(filter(None, opened))))
        return replace(request, tasks=tuple(tasks))

    def _binding(self, request: Request, tag: Tag, step: Step, sender: str, receiver: str) -> bytes:
        facts = (self._run, request.setup, request.head, tag, step, sender, receiver)
        return _DOMAIN + msgspec.msgpack.encode(facts)

    def _cipher(self, peer: str, step: Step) -> AESGCM | None:
        if (text := self._peer_key(peer, step)) is None:
            return None
        if text not in self._ciphers:
            try:
                self._ciphers[text] = AESGCM(_derive(self._key, text))
            except ValueError:
                return None
        return self._ciphers[text]

    def _peer_key(self, peer: str, step: Step) -> str | None:
        """Every channel has a database at exactly one end."""
        federation, index = self._federation, database_index(peer)
        if database_index(self._address) is None:
            known = index is not None and index < len(federation.databases)
            return federation.databases[index] if known and index is not None else None
        if peer == OWNER:
            return federation.owner if step is Step.READ else None
        kind, _, key = peer.partition("-")
        if kind == COORDINATOR:
            return key if step is Step.LOAD else None
        return key if kind == CLIENT and federation.admits(key) else None


class Sealed:
    """A role behind a channel."""

    def __init__(self, party: Party, channel: Channel) -> None:
        self._party, self._channel = party, channel

    def handle(self, request: Request) -> Reply:
        reply = self._party.handle(self._channel.open_all(request))
        outcomes = [
            replace(
                outcome,
                outbox=tuple(self._channel.seal(e, request, task.tag) for e in outcome.outbox),
            )
            for task, outcome in zip(request.tasks, reply.outcomes, strict=False)
        ]
        return replace(reply, outcomes=tuple(outcomes))
