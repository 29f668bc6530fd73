"""How a server and its coordinator know each other's messages, with or without TLS.

The server hands out a challenge, which is good for one request. The request's signature is an
HMAC-SHA256 of that challenge and of the body's length and hash, under a key that the two derive
from their X25519 keys. So it can be checked before any of the body is read. The reply is signed
in the same way, and only fits that request.
"""

import hmac
import os
import re
import time
from typing import Literal, NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from flwr_fsl.federation.sealing import derive
from flwr_fsl.servers import limits

HEADER = "fsl-signature"

# A challenge is its time of expiry, a random nonce and the server's tag on both, in hexadecimal.
_EXPIRY_BYTES = 8
_NONCE_BYTES = 16
_TAG_BYTES = 16
CHALLENGE = re.compile("[0-9a-f]{80}")

# A signature is its version, the challenge, the body's hash and the HMAC.
_SHA256 = "[0-9a-f]{64}"
_SIGNATURE = re.compile(f"1 (?P<challenge>{CHALLENGE.pattern}) (?P<digest>{_SHA256}) {_SHA256}")

_SECRET_BYTES = 32
_MILLISECONDS_PER_SECOND = 1000

Direction = Literal["request", "reply"]


class Signed(NamedTuple):
    """What a signature vouches for: the challenge that it answers, and the hash of the body."""

    challenge: str
    digest: str


class Signer:
    """Signs and checks the messages between the party with `key` and the party `peer`."""

    def __init__(self, key: X25519PrivateKey, peer: str) -> None:
        self._secret = derive(key, peer, purpose="calls to a database server ")

    def sign(self, direction: Direction, signed: Signed, length: int) -> str:
        text = f"{direction} {signed.challenge} {signed.digest} {length}".encode()
        tag = hmac.digest(self._secret, text, "sha256").hex()
        return f"1 {signed.challenge} {signed.digest} {tag}"

    def verify(self, direction: Direction, signature: str, length: int) -> Signed | None:
        """What the signature vouches for, or None if it is not genuine."""
        parts = _SIGNATURE.fullmatch(signature)
        if parts is None:
            return None
        signed = Signed(parts["challenge"], parts["digest"])
        genuine = hmac.compare_digest(signature, self.sign(direction, signed, length))
        return signed if genuine else None


class Challenges:
    """Issues challenges, and takes each back once.

    Issuing one stores nothing, so strangers cannot fill the memory: the server knows its own by
    their tags. The tags' secret is never stored, so a restart voids them all.
    """

    def __init__(self) -> None:
        self._secret = os.urandom(_SECRET_BYTES)
        self._began = time.monotonic()
        # A used challenge is remembered, with its expiry, until it would have expired anyway.
        self._used: dict[str, float] = {}

    def issue(self) -> str:
        expiry = self._now() + limits.CHALLENGE_SECONDS
        milliseconds = int(_MILLISECONDS_PER_SECOND * expiry)
        return self._tagged(milliseconds.to_bytes(_EXPIRY_BYTES) + os.urandom(_NONCE_BYTES))

    def redeem(self, challenge: str) -> bool:
        """Use up a challenge. Returns whether it was this server's, in time and unused."""
        untagged = bytes.fromhex(challenge)[: _EXPIRY_BYTES + _NONCE_BYTES]
        expiry = int.from_bytes(untagged[:_EXPIRY_BYTES]) / _MILLISECONDS_PER_SECOND
        now = self._now()
        self._used = {used: until for used, until in self._used.items() if until >= now}
        if not hmac.compare_digest(challenge, self._tagged(untagged)):
            return False
        if expiry < now or challenge in self._used:
            return False
        self._used[challenge] = expiry
        return True

    def _tagged(self, untagged: bytes) -> str:
        tag = hmac.digest(self._secret, untagged, "sha256")[:_TAG_BYTES]
        return (untagged + tag).hex()

    def _now(self) -> float:
        """The seconds since this server started."""
        return time.monotonic() - self._began
