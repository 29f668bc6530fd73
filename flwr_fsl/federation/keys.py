"""X25519 keys. A private key is a PKCS #8 file that only its owner can read.

A public key is a line of text: a prefix, and then its 32 bytes in lower-case base 32.
"""

import base64
import codecs
import os
import stat
from functools import lru_cache
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from flwr_fsl.errors import InputError
from flwr_fsl.storage.files import OWNER_ONLY, write_keeping_old, write_whole

# The digit in the prefix is the format's version.
_PREFIX = "fsl1_"
# Base 32 pads 32 bytes with this, which the text leaves off.
_PADDING = "===="
# So many public keys are cached in each direction, because base 32 is slow in Python.
_CACHED_KEYS = 2**15
_KEY_BYTES = 32

_ACCESS_BY_OTHERS = stat.S_IRWXG | stat.S_IRWXO


def public_text(key: X25519PrivateKey) -> str:
    """The public half of a private key, as text."""
    return _as_text(key.public_key().public_bytes_raw())


@lru_cache(maxsize=_CACHED_KEYS)
def _as_text(raw: bytes) -> str:
    encoded = base64.b32encode(raw).decode()
    return _PREFIX + encoded.rstrip("=").lower()


@lru_cache(maxsize=_CACHED_KEYS)
def parse_public(text: str) -> X25519PublicKey:
    try:
        raw = base64.b32decode(text.removeprefix(_PREFIX).upper() + _PADDING)
        # A key's text serves as an address, so each key must have just one spelling.
        if _as_text(raw) != text:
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
    public = public_text(key)
    pem = key.private_bytes(
        encoding=serialization.Encoding.PEM,
        format=serialization.PrivateFormat.PKCS8,
        encryption_algorithm=serialization.NoEncryption(),
    )
    # An old public key is kept, since it is needed to open the models that its private half sealed.
    write_keeping_old(public_path, f"{public}\n".encode())
    write_whole(path, pem, mode=OWNER_ONLY)
    return public


def generate_if_missing(path: Path) -> None:
    """Give a node a key, unless it has one."""
    try:
        if not path.exists():
            generate(path)
    except OSError as error:
        raise InputError(f"This node cannot write {path} ({error.strerror}).") from None


def load_private(path: Path) -> X25519PrivateKey:
    """Read a private key, and refuse it if other users of this machine could read it too."""
    try:
        pem = path.read_bytes()
        mode = path.stat().st_mode
    except OSError as error:
        raise InputError(f"Cannot read the key {path} ({error.strerror}).") from None
    key = _parse_private(pem)
    if key is None:
        raise InputError(f"{path} is not a private key. Use the .key file from `flwr-fsl keygen`.")
    if os.name == "posix" and mode & _ACCESS_BY_OTHERS:
        raise InputError(f"Others can read the key {path}. Run `chmod 600` on it.")
    return key


@lru_cache(maxsize=1)
def _parse_private(pem: bytes) -> X25519PrivateKey | None:
    """The result is cached, because a node reads its key for every message."""
    try:
        key = serialization.load_pem_private_key(pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return None
    return key if isinstance(key, X25519PrivateKey) else None


def numbered_key(parent: X25519PrivateKey, number: int) -> X25519PrivateKey:
    """One of a series of keys. Without `parent`, one of them tells nothing about another."""
    info = f"flwr-fsl numbered key {number}".encode()
    kdf = HKDF(algorithm=SHA256(), length=_KEY_BYTES, salt=None, info=info)
    return X25519PrivateKey.from_private_bytes(kdf.derive(parent.private_bytes_raw()))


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
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}). Check the path.") from None
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf_16 else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
