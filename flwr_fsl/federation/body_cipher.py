"""AES-256-GCM for an envelope's body, which may be larger than `AESGCM` takes in one call.

A large body goes through the same cipher piece by piece, and so gives the same bytes.
"""

from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

# A body's key encrypts nothing else, so its nonce need not vary.
_NONCE = bytes(12)
_TAG_BYTES = 16
# One call takes less than 2³¹ bytes. GCM itself goes up to 2³⁶ − 32.
PIECE_BYTES = 2**30


def encrypt(key: bytes, plain: bytes | memoryview) -> bytes:
    """The ciphertext, followed by its tag."""
    if len(plain) <= PIECE_BYTES:
        return AESGCM(key).encrypt(_NONCE, plain, associated_data=None)
    encryptor = Cipher(algorithms.AES(key), modes.GCM(_NONCE)).encryptor()
    pieces = _through(encryptor, memoryview(plain))
    return b"".join([*pieces, encryptor.tag])


def decrypt(key: bytes, sealed: bytes | memoryview) -> bytes:
    """Undo `encrypt`. It raises `InvalidTag` if anything was altered."""
    if len(sealed) <= PIECE_BYTES + _TAG_BYTES:
        return AESGCM(key).decrypt(_NONCE, sealed, associated_data=None)
    view = memoryview(sealed)
    tag = bytes(view[-_TAG_BYTES:])
    decryptor = Cipher(algorithms.AES(key), modes.GCM(_NONCE, tag)).decryptor()
    return b"".join(_through(decryptor, view[:-_TAG_BYTES]))


def _through(cipher: CipherContext, data: memoryview) -> list[bytes]:
    starts = range(0, len(data), PIECE_BYTES)
    pieces = [cipher.update(data[start : start + PIECE_BYTES]) for start in starts]
    return [*pieces, cipher.finalize()]
