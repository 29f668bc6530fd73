"""X25519 keys. A private key is a PKCS #8 file that only its owner can read."""

import base64
import os
from functools import lru_cache
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from flwr_fsl.errors import InputError
from flwr_fsl.storage.files import write_keeping_old, write_whole

_PREFIX = "fsl1_"  # the format of a public key as text
_CACHED = 2**14  # public keys; base 32 is slow in Python


def public_text(key: X25519PrivateKey) -> str:
    return _text(key.public_key().public_bytes_raw())


@lru_cache(maxsize=_CACHED)
def _text(raw: bytes) -> str:
    return _PREFIX + base64.b32encode(raw).decode().rstrip("=").lower()


@lru_cache(maxsize=_CACHED)
def parse_public(text: str) -> X25519PublicKey:
    try:
        raw = base64.b32decode(text.removeprefix(_PREFIX).upper() + "====")
        # One spelling for each key, since the text serves as an address.
        if _text(raw) != text:
            raise ValueError
        return X25519PublicKey.from_public_bytes(raw)
    except ValueError:
        raise InputError(
            f"That is not a public key, which starts with {_PREFIX} and has 57 characters. "
            "Use the .pub file that `flwr-fsl keygen` made."
        ) from None


def generate(path: Path) -> str:
    """Write a new private key, and its public half beside it. Returns the public half."""
    public_path = path.with_suffix(".pub")
    if path.suffix != ".key":
        raise InputError(
            f"{path} must end in .key, a kind of file that Flower never puts in an app bundle."
        )
    if path.exists():
        raise InputError(f"{path} exists, and a key is never overwritten. Choose another name.")
    key = X25519PrivateKey.generate()
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    # A public key outlives its private half, since it opens the models that this half sealed.
    write_keeping_old(public_path, f"{public_text(key)}\n".encode())
    write_whole(path, pem, 0o600)
    return public_text(key)


def load_private(path: Path) -> X25519PrivateKey:
    try:
        data, mode = path.read_bytes(), path.stat().st_mode
    except OSError as error:
        raise InputError(f"Cannot read the key {path} ({error.strerror}).") from None
    try:
        key = serialization.load_pem_private_key(data, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, X25519PrivateKey):
        raise InputError(f"{path} is not a private key. Use the .key file from `flwr-fsl keygen`.")
    if os.name == "posix" and mode & 0o077:
        raise InputError(f"Others can read the key {path}. Run `chmod 600` on it.")
    return key


def load_public(source: str) -> str:
    """A public key, given as its text or as the path of a .pub file."""
    try:
        text = source if source.startswith(_PREFIX) else read_text(Path(source)).strip()
        parse_public(text)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return text


def read_text(path: Path) -> str:
    """A small text file, as any editor may have saved it."""
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}). Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
