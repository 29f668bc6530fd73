"""Uniform symbols from the operating system, or from a seed that AES-CTR expands."""

import math
import os
from abc import ABC, abstractmethod

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols

SEED_BYTES = 32
_TILE = 2**16
_ZEROS = memoryview(bytes(_TILE))
_NONCE = bytes(16)
_WORDS_PER_BLOCK = 4  # of 32 bits
# If a smaller fraction of draws than this is accepted, a large array is drawn twice.
_NEARLY_ALL = 0.99


class Source(ABC):
    """A stream of secret random bytes."""

    @abstractmethod
    def fill(self, buffer: memoryview) -> None:
        """Overwrite the buffer with the stream's next bytes."""

    def seed(self) -> bytes:
        """A new seed for a `Keystream`."""
        seed = memoryview(bytearray(SEED_BYTES))
        self.fill(seed)
        return bytes(seed)

    def symbols(self, field: Field, count: int, *, nonzero: bool = False) -> Symbols:
        """Exactly uniform symbols: (count,). Draws that fall outside the field are drawn again."""
        choices = field.prime - 1 if nonzero else field.prime
        bits = (choices - 1).bit_length()
        symbols = self._draw(field, bits, count)

        if count > _TILE and choices < _NEARLY_ALL * 2**bits:
            # Finding many rejects is slower than drawing everything twice, which leaves few.
            for start in range(0, count, _TILE):
                part = symbols[start : start + _TILE]
                # Adding the difference puts a second draw in the place of the first. A product
                # with 0 or 1 keeps that to the rejects, and is faster than a mask.
                difference = self._draw(field, bits, len(part)) - part
                difference *= (part >= choices).view(np.uint8)
                part += difference

        rejected = (symbols >= choices).nonzero()[0]
        while rejected.size:
            again = self._draw(field, bits, rejected.size)
            symbols[rejected] = again
            rejected = rejected[again >= choices]

        if nonzero:
            symbols += 1
        return symbols

    def _draw(self, field: Field, bits: int, count: int) -> Symbols:
        """`count` uniform numbers of so many bits, in the type of the field's symbols."""
        draws = np.empty(count, field.dtype)
        self.fill(draws.view(np.uint8).data)
        if bits < 8 * draws.itemsize:
            draws &= (1 << bits) - 1
        return draws


class SystemSource(Source):
    """The operating system's randomness, which nobody else can draw again."""

    def fill(self, buffer: memoryview) -> None:
        buffer[:] = os.urandom(len(buffer))


class Keystream(Source):
    """The same stream for all who hold the seed. A seed has one use, so the nonce is fixed."""

    def __init__(self, seed: bytes) -> None:
        self._cipher = Cipher(algorithms.AES256(seed), modes.CTR(_NONCE)).encryptor()

    def fill(self, buffer: memoryview) -> None:
        # The encryption of zeros is the keystream itself.
        for start in range(0, len(buffer), len(_ZEROS)):
            part = buffer[start : start + len(_ZEROS)]
            self._cipher.update_into(_ZEROS[: len(part)], part)


def nonzero_at(seed: bytes, field: Field, rows: NDArray[np.uint32]) -> Symbols:
    """A seed's uniform non-zero symbol for each of a few rows: (rows,).

    The seed is not expanded for all the other rows. Row k's draws are the counter blocks (k, 0),
    (k, 1), ... of AES-CTR, until one is accepted. ECB is how the library applies AES to chosen
    counters; no data is encrypted with it.
    """
    cipher = Cipher(algorithms.AES256(seed), modes.ECB()).encryptor()
    choices = field.prime - 1
    # Draws from this multiple of `choices` upwards would favour small symbols.
    fair_below = (2**64 - 1) // choices * choices

    counters = np.zeros((len(rows), 2), "<u8")  # the row, and the number of the draw
    counters[:, 0] = rows
    symbols = field.zeros(len(rows))
    pending = np.arange(len(rows))
    while pending.size:
        blocks = cipher.update(counters[pending].tobytes())
        # A draw is the low half of a block.
        draws = np.frombuffer(blocks, "<u8")[::2]
        accepted = draws < fair_below
        symbols[pending[accepted]] = draws[accepted] % choices + 1
        pending = pending[~accepted]
        counters[:, 1] += 1
    return symbols


def words_at(key: bytes, stream: int, rows: NDArray[np.intp], count: int) -> NDArray[np.uint32]:
    """`count` words of AES-CTR keystream for each row: (rows, count).

    A counter is (block, row, stream, 0), so one row's words can be had without any other row's.
    """
    blocks = math.ceil(count / _WORDS_PER_BLOCK)
    counters = np.zeros((len(rows), blocks, _WORDS_PER_BLOCK), "<u4")
    counters[..., 0] = np.arange(blocks)
    counters[..., 1] = rows[:, None]
    counters[..., 2] = stream
    cipher = Cipher(algorithms.AES256(key), modes.ECB()).encryptor()
    words = np.frombuffer(cipher.update(counters.tobytes()), "<u4")
    return words.reshape(len(rows), _WORDS_PER_BLOCK * blocks)[:, :count]
