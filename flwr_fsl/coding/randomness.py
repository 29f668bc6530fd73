"""Uniform symbols from the operating system, or from a seed that AES-CTR expands."""

import os
from abc import ABC, abstractmethod

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from flwr_fsl.coding.field import Field, Symbols

SEED_BYTES = 32


class Source(ABC):
    """A stream of secret random bytes."""

    @abstractmethod
    def read(self, count: int) -> bytes: ...

    def seed(self) -> bytes:
        return self.read(SEED_BYTES)

    def symbols(self, field: Field, count: int, *, nonzero: bool = False) -> Symbols:
        """Exactly uniform symbols: draws that fall outside the field are drawn again."""
        choices = field.prime - nonzero
        mask = (1 << (choices - 1).bit_length()) - 1

        def draw(size: int) -> Symbols:
            raw = np.frombuffer(self.read(size * field.dtype.itemsize), field.dtype)
            return np.asarray(raw & mask, field.dtype)

        symbols = draw(count)
        rejected = np.flatnonzero(symbols >= choices)
        while rejected.size:
            symbols[rejected] = again = draw(rejected.size)
            rejected = rejected[again >= choices]
        if nonzero:
            symbols += 1
        return symbols


class SystemSource(Source):
    def read(self, count: int) -> bytes:
        return os.urandom(count)


class Keystream(Source):
    """The same stream for all who hold the seed. A seed has one use, so the nonce is fixed."""

    def __init__(self, seed: bytes) -> None:
        self._cipher = Cipher(algorithms.AES256(seed), modes.CTR(bytes(16))).encryptor()

    def read(self, count: int) -> bytes:
        return self._cipher.update(bytes(count))
