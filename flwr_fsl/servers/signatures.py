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
CHALLENGE = re.compile("[0-9a-f]{80}")
_SIGNATURE = re.compile(f"1 ({CHALLENGE.pattern}) ([0-9a-f]{{64}}) ([0-9a-f]{{64}})")

Direction = Literal["request", "reply"]


class Signed(NamedTuple):
    challenge: str
    digest: str  # of the body


class Signer:
    def __init__(self, key: X25519PrivateKey, peer: str) -> None:
        self._secret = derive(key, peer, "calls to a database server ")

    def sign(self, direction: Direction, signed: Signed, length: int) -> str:
        text = f"{direction} {signed.challenge} {signed.digest} {length}".encode()
        tag = hmac.digest(self._secret, text, "sha256").hex()
        return f"1 {signed.challenge} {signed.digest} {tag}"

    def verify(self, direction: Direction, signature: str, length: int) -> Signed | None:
        if not (parts := _SIGNATURE.fullmatch(signature)):
            return None
        signed = Signed(parts[1], parts[2])
        genuine = hmac.compare_digest(signature, self.sign(direction, signed, length))
        return signed if genuine else None


class Challenges:
    """Issuing one stores nothing, so strangers cannot fill the memory. A restart voids them all."""

    def __init__(self) -> None:
        self._secret, self._began = os.urandom(32), time.monotonic()
        self._used: dict[str, float] = {}  # until when each would have been good

    def issue(self) -> str:
        expiry = int(1000 * (self._now() + limits.CHALLENGE_SECONDS))
        return self._tagged(expiry.to_bytes(8) + os.urandom(16))

    def redeem(self, challenge: str) -> bool:
        raw, now = bytes.fromhex(challenge)[:24], self._now()
        expiry = int.from_bytes(raw[:8]) / 1000
        self._used = {used: until for used, until in self._used.items() if until >= now}
        if not hmac.compare_digest(challenge, self._tagged(raw)):
            return False
        if expiry < now or challenge in self._used:
            return False
        self._used[challenge] = expiry
        return True

    def _tagged(self, raw: bytes) -> str:
        return (raw + hmac.digest(self._secret, raw, "sha256")[:16]).hex()

    def _now(self) -> float:
        return time.monotonic() - self._began
