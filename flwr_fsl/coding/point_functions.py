"""Two-party distributed point functions (Boyle, Gilboa and Ishai, 2016), one for each bin.

Two keys stand for a vector that is zero but at one place of the bin. Each key alone looks random,
and expands to a random-looking vector. The first expansion minus the second is that vector.

A key is a root seed and public *corrections*, which both keys share. Seeds double level by level
into a tree with a leaf for each place. The corrections make the two trees equal off the path to the
chosen place, and make its two leaves differ by the value. A seed is 127 bits, in two words whose
lowest bit is a *control bit* that says whether a correction applies.
"""

import hashlib
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Keystream

Blocks: TypeAlias = NDArray[np.uint64]  # (..., 2)

BLOCK_BYTES, WORDS_PER_BLOCK = 16, 4
_ONE = np.uint64(1)


class FixedKeyHash:
    """x ↦ AES(x) ⊕ x under a public key. ECB is how the library applies AES to chosen blocks."""

    def __init__(self, salt: bytes, purpose: bytes) -> None:
        key = hashlib.sha256(purpose + salt).digest()[:BLOCK_BYTES]
        self._cipher = Cipher(algorithms.AES128(key), modes.ECB()).encryptor()

    def permute(self, blocks: Blocks, out: Blocks) -> None:
        """Only the AES, into flat `out`, which needs one block to spare."""
        self._cipher.update_into(blocks.reshape(-1).view(np.uint8).data, out.view(np.uint8).data)

    def __call__(self, blocks: Blocks) -> Blocks:
        out = np.empty(blocks.size + 2, "<u8")
        self.permute(np.ascontiguousarray(blocks), out)
        return np.asarray(out[:-2].reshape(blocks.shape) ^ blocks)


@dataclass(repr=False)
class Corrections:
    seeds: Blocks  # (bins, depth, 2). The control bit is the left child's correction
    right: NDArray[np.uint8]  # (bins, depth): the right child's
    values: Symbols  # (bins, width)

    def dump(self) -> bytes:
        return self.seeds.tobytes() + self.values.tobytes() + np.packbits(self.right).tobytes()


@dataclass(frozen=True)
class PointFunctions:
    """The shape of one client's keys. `field` has a Mersenne prime, and `salt` is public."""

    field: Field
    bins: int
    depth: int
    width: int
    salt: bytes

    @property
    def blocks(self) -> int:
        """In a leaf's expansion."""
        return -(-self.width // WORDS_PER_BLOCK)

    @property
    def size(self) -> int:
        """The corrections' bytes."""
        levels = self.bins * self.depth
        return (
            levels * BLOCK_BYTES
            + self.bins * self.width * self.field.dtype.itemsize
            + -(-levels // 8)
        )

    def tree_hash(self) -> FixedKeyHash:
        return FixedKeyHash(self.salt, b"tree")

    def leaf_hash(self) -> FixedKeyHash:
        return FixedKeyHash(self.salt, b"leaf")

    def roots(self, seed: bytes, party: int) -> Blocks:
        """One party's root of every bin."""
        roots = np.empty((self.bins, 2), "<u8")
        Keystream(hashlib.sha256(seed + self.salt).digest()).fill(
            roots.reshape(-1).view(np.uint8).data
        )
        roots[:, 0] = roots[:, 0] & ~_ONE | np.uint64(party)
        return roots

    def correct(
        self, seeds: tuple[bytes, bytes], places: NDArray[np.intp], values: Symbols
    ) -> Corrections:
        """What makes these two seeds the keys of `values` (bins, width) at `places` (bins,)."""
        nodes = np.stack([self.roots(seed, party) for party, seed in enumerate(seeds)])
        words = np.empty((self.bins, self.depth, 2), "<u8")
        right, bins = np.empty((self.bins, self.depth), np.uint8), np.arange(self.bins)
        tree = self.tree_hash()
        for level in range(self.depth):
            turn = places >> (self.depth - 1 - level) & 1
            children = np.repeat(nodes[:, :, None], 2, axis=2)  # (party, bin, side, word)
            children[..., 0] = children[..., 0] & ~_ONE | np.arange(2, dtype=np.uint64)
            children = tree(children)
            apart = children[0] ^ children[1]
            # Off the path the parties become equal. On it, their control bits stay different.
            bits = apart[..., 0] & _ONE ^ (turn[:, None] == np.arange(2))
            word = apart[bins, 1 - turn]
            word[:, 0] &= ~_ONE
            words[:, level], right[:, level] = word, bits[:, 1]
            words[:, level, 0] |= bits[:, 0]
            word[:, 0] |= bits[bins, turn]
            nodes = children[:, bins, turn] ^ word * (nodes[..., :1] & _ONE)

        first, second = self.leaves(nodes)
        correction = values.copy()
        self.field.subtract_from(correction, first)
        self.field.add_to(correction, second)
        # The party whose control bit is set adds the correction, and the second is subtracted.
        flipped = (nodes[1, :, :1] & _ONE).astype(bool) & (correction != 0)
        return Corrections(
            words, right, np.where(flipped, self.field.prime - correction, correction)
        )

    def leaves(self, nodes: Blocks) -> Symbols:
        """The uniform symbols that leaves (..., 2) expand to: (..., width)."""
        blocks = np.repeat(nodes[..., None, :], self.blocks, axis=-2)
        blocks[..., 0] &= ~_ONE
        blocks[..., 1] ^= np.arange(self.blocks, dtype=np.uint64)
        words = self.leaf_hash()(blocks).view("<u4").reshape(*nodes.shape[:-1], -1)
        symbols: Symbols = (words[..., : self.width] & self.field.prime).astype(self.field.dtype)
        # The prime itself is no symbol, and is drawn again from another stream of the same leaf.
        for *leaf, column in np.argwhere(symbols == self.field.prime).tolist():
            stream = hashlib.sha256(blocks[(*leaf, 0)].tobytes() + b"%d" % column + self.salt)
            symbols[(*leaf, column)] = Keystream(stream.digest()).symbols(self.field, 1)[0]
        return symbols

    def parse(self, data: bytes | memoryview) -> Corrections:
        if len(data) != self.size:
            raise ValueError(f"expected {self.size} bytes, got {len(data)}")
        levels = self.bins * self.depth
        cut, end = levels * BLOCK_BYTES, len(data) - -(-levels // 8)
        return Corrections(
            np.frombuffer(data[:cut], "<u8").reshape(self.bins, self.depth, 2),
            np.unpackbits(np.frombuffer(data[end:], np.uint8), count=levels).reshape(
                self.bins, self.depth
            ),
            self.field.parse(data[cut:end], self.bins * self.width).reshape(self.bins, self.width),
        )
