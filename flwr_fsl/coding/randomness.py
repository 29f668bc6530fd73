"""Uniform symbols from the operating system, or from a seed that AES-CTR expands."""

import os
from abc import ABC, abstractmethod

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols

SEED_BYTES = 32
_TILE = 2**16
_ZEROS = memoryview(bytes(_TILE))


class Source(ABC):
    """A stream of secret random bytes."""

    @abstractmethod
    def fill(self, buffer: memoryview) -> None: ...

    def seed(self) -> bytes:
        seed = memoryview(bytearray(SEED_BYTES))
        self.fill(seed)
        return bytes(seed)

    def symbols(self, field: Field, count: int, *, nonzero: bool = False) -> Symbols:
        """Exactly uniform symbols: draws that fall outside the field are drawn again."""
        choices = field.prime - nonzero
        bits = (choices - 1).bit_length()

        def draw(size: int) -> Symbols:
            raw = np.empty(size, field.dtype)
            self.fill(raw.view(np.uint8).data)
            if bits < 8 * raw.itemsize:
                raw &= (1 << bits) - 1
            return raw

        symbols = draw(count)
        if count > _TILE and choices < 0.99 * 2**bits:
            # Finding many rejects is slower than drawing everything twice, which leaves few.
            for start in range(0, count, _TILE):
                part = symbols[start : start + _TILE]
                change = draw(len(part)) - part
                change *= (part >= choices).view(np.uint8)
                part += change
        rejected = (symbols >= choices).nonzero()[0]
        while rejected.size:
            symbols[rejected] = again = draw(rejected.size)
            rejected = rejected[again >= choices]
        if nonzero:
            symbols += 1
        return symbols


class SystemSource(Source):
    def fill(self, buffer: memoryview) -> None:
        buffer[:] = os.urandom(len(buffer))


class Keystream(Source):
    """The same stream for all who hold the seed. A seed has one use, so the nonce is fixed."""

    def __init__(self, seed: bytes) -> None:
        self._cipher = Cipher(algorithms.AES256(seed), modes.CTR(bytes(16))).encryptor()

    def fill(self, buffer: memoryview) -> None:
        for start in range(0, len(buffer), len(_ZEROS)):
            part = buffer[start : start + len(_ZEROS)]
            self._cipher.update_into(_ZEROS[: len(part)], part)


def nonzero_at(seed: bytes, field: Field, rows: NDArray[np.uint32]) -> Symbols:
    """A seed's uniform non-zero symbols at a few rows, without expanding it for all the others.

    Row k's draws are the counter blocks (k, 0), (k, 1), ... of AES-CTR, until one is accepted.
    ECB is how the library applies AES to chosen counters; no data is encrypted with it.
    """
    cipher = Cipher(algorithms.AES256(seed), modes.ECB()).encryptor()
    choices, symbols = field.prime - 1, field.zeros(len(rows))
    counters, pending = np.zeros((len(rows), 2), "<u8"), np.arange(len(rows))
    counters[:, 0] = rows
    while pending.size:
        draws = np.frombuffer(cipher.update(counters[pending].tobytes()), "<u8")[::2]
        accepted = draws < (2**64 - 1) // choices * choices
        symbols[pending[accepted]] = draws[accepted] % choices + 1
        pending = pending[~accepted]
        counters[:, 1] += 1
    return symbols


def words_at(key: bytes, stream: int, rows: NDArray[np.intp], count: int) -> NDArray[np.uint32]:
    """`count` words of AES-CTR keystream for each row, which can be had without any other row's."""
    blocks = -(-count // 4)
    counters = np.zeros((len(rows), blocks, 4), "<u4")
    counters[..., 0], counters[..., 1], counters[..., 2] = np.arange(blocks), rows[:, None], stream
    cipher = Cipher(algorithms.AES256(key), modes.ECB()).encryptor()
    words = np.frombuffer(cipher.update(counters.tobytes()), "<u4")
    return words.reshape(len(rows), 4 * blocks)[:, :count]
