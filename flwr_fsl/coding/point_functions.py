"""Two-party distributed point functions (Boyle, Gilboa and Ishai, 2016), one for each bin.

Two keys stand for a vector that is zero but at one place of the bin. Each key alone looks random,
and expands to a random-looking vector. The first expansion minus the second is that vector.

A key is a root seed and public *corrections*, which both keys share. Seeds double level by level
into a tree with a leaf for each place. The corrections make the two trees equal off the path to the
chosen place, and make its two leaves differ by the value. A node of the tree is 128 bits: a seed
of 127, and below that a *control bit* that says whether a correction applies.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Keystream

# A block is 128 bits, as a low and a high half. So an array of blocks has the shape (..., 2).
Blocks: TypeAlias = NDArray[np.uint64]

BLOCK_BYTES = 16
HALVES_PER_BLOCK = 2
WORDS_PER_BLOCK = 4  # of 32 bits, each of which gives one symbol
CONTROL_BIT = np.uint64(1)  # in a block's low half

_LEFT = 0
_RIGHT = 1
_SIDES = np.array([_LEFT, _RIGHT], np.uint64)


class FixedKeyHash:
    """x ↦ AES(x) ⊕ x under a public key. ECB is how the library applies AES to chosen blocks."""

    def __init__(self, salt: bytes, purpose: bytes) -> None:
        key = hashlib.sha256(purpose + salt).digest()[:BLOCK_BYTES]
        self._cipher = Cipher(algorithms.AES128(key), modes.ECB()).encryptor()

    def permute(self, blocks: Blocks, out: Blocks) -> None:
        """Write AES(x) to `out`, and leave the XOR to the caller.

        `out` is flat. The library wants it to be one block longer than `blocks`.
        """
        self._cipher.update_into(blocks.reshape(-1).view(np.uint8).data, out.view(np.uint8).data)

    def __call__(self, blocks: Blocks) -> Blocks:
        out = np.empty(blocks.size + HALVES_PER_BLOCK, "<u8")
        self.permute(np.ascontiguousarray(blocks), out)
        permuted = out[: blocks.size].reshape(blocks.shape)
        return np.asarray(permuted ^ blocks)


@dataclass(repr=False)
class Corrections:
    """The public part of a pair of keys. A node applies them if its control bit is set.

    Attributes
    ----------
    seeds:
        What is XORed into the seeds of both children, at each level: (bins, depth, 2). The
        control bit here is what is XORed into that of the left child.
    right:
        What is XORed into the control bit of the right child: (bins, depth).
    values:
        What is added to a leaf's symbols: (bins, width).
    """

    seeds: Blocks
    right: NDArray[np.uint8]
    values: Symbols

    def dump(self) -> bytes:
        return self.seeds.tobytes() + self.values.tobytes() + np.packbits(self.right).tobytes()


@dataclass(frozen=True)
class PointFunctions:
    """The shape of one client's keys. `field` has a Mersenne prime, and `salt` is public.

    There is a tree for each of the `bins`. It has 2^`depth` leaves, of `width` symbols each.
    """

    field: Field
    bins: int
    depth: int
    width: int
    salt: bytes

    @property
    def blocks(self) -> int:
        """How many blocks a leaf expands to."""
        return math.ceil(self.width / WORDS_PER_BLOCK)

    @property
    def size(self) -> int:
        """How many bytes `Corrections.dump` gives."""
        return self._seed_bytes + self._value_bytes + self._bit_bytes

    def tree_hash(self) -> FixedKeyHash:
        """The hash that makes a node's children."""
        return FixedKeyHash(self.salt, purpose=b"tree")

    def leaf_hash(self) -> FixedKeyHash:
        """The hash that expands a leaf to its symbols."""
        return FixedKeyHash(self.salt, purpose=b"leaf")

    def roots(self, seed: bytes, party: int) -> Blocks:
        """The root of every bin for party 0 or 1: (bins, 2). Its control bit is the party."""
        roots = np.empty((self.bins, HALVES_PER_BLOCK), "<u8")
        stream = Keystream(hashlib.sha256(seed + self.salt).digest())
        stream.fill(roots.reshape(-1).view(np.uint8).data)
        roots[:, 0] = (roots[:, 0] & ~CONTROL_BIT) | np.uint64(party)
        return roots

    def correct(
        self, seeds: tuple[bytes, bytes], places: NDArray[np.intp], values: Symbols
    ) -> Corrections:
        """What makes these two seeds the keys of `values` (bins, width) at `places` (bins,)."""
        seed_corrections = np.empty((self.bins, self.depth, HALVES_PER_BLOCK), "<u8")
        right_corrections = np.empty((self.bins, self.depth), np.uint8)
        every_bin = np.arange(self.bins)
        tree_hash = self.tree_hash()

        # These are the two parties' nodes on the path to the chosen place: (party, bin, half).
        nodes = np.stack([self.roots(seed, party) for party, seed in enumerate(seeds)])
        for level in range(self.depth):
            # A place's bits, from the highest down, say to which side its path turns.
            turn = (places >> (self.depth - 1 - level)) & 1
            other_side = 1 - turn
            children = _children(nodes, tree_hash)  # (party, bin, side, half)
            difference = children[0] ^ children[1]

            # Off the path, the two parties' seeds and control bits must become equal. On the
            # path, their control bits must stay different.
            correction = difference[every_bin, other_side]
            correction[:, 0] &= ~CONTROL_BIT
            is_on_path = turn[:, None] == np.array([_LEFT, _RIGHT])
            bit_corrections = (difference[..., 0] & CONTROL_BIT) ^ is_on_path  # (bin, side)

            seed_corrections[:, level] = correction
            seed_corrections[:, level, 0] |= bit_corrections[:, _LEFT]
            right_corrections[:, level] = bit_corrections[:, _RIGHT]

            # Both parties step down the path, as they will when they expand their keys.
            correction[:, 0] |= bit_corrections[every_bin, turn]
            control_bits = nodes[..., :1] & CONTROL_BIT
            nodes = children[:, every_bin, turn] ^ (correction * control_bits)

        return Corrections(seed_corrections, right_corrections, self._correct_values(nodes, values))

    def leaves(self, nodes: Blocks) -> Symbols:
        """The uniform symbols that leaves (..., 2) expand to: (..., width)."""
        # Block i of a leaf's expansion is the hash of its seed, with i XORed into the high half.
        blocks = np.repeat(nodes[..., None, :], self.blocks, axis=-2)
        blocks[..., 0] &= ~CONTROL_BIT
        blocks[..., 1] ^= np.arange(self.blocks, dtype=np.uint64)
        hashed = self.leaf_hash()(blocks)
        words = hashed.view("<u4").reshape(*nodes.shape[:-1], -1)

        # A Mersenne prime is all ones, so masking with it leaves a symbol or the prime itself.
        # The prime is no symbol, and is drawn again from another stream of the same leaf.
        symbols: Symbols = (words[..., : self.width] & self.field.prime).astype(self.field.dtype)
        for *leaf, column in np.argwhere(symbols == self.field.prime).tolist():
            leaf_seed = blocks[(*leaf, 0)].tobytes()
            stream = Keystream(hashlib.sha256(leaf_seed + b"%d" % column + self.salt).digest())
            symbols[(*leaf, column)] = stream.symbols(self.field, count=1)[0]
        return symbols

    def parse(self, data: bytes | memoryview) -> Corrections:
        """Undo `Corrections.dump`. Raises ValueError unless the data has this shape."""
        if len(data) != self.size:
            raise ValueError(f"expected {self.size} bytes, got {len(data)}")
        values_start = self._seed_bytes
        bits_start = values_start + self._value_bytes

        seeds = np.frombuffer(data[:values_start], "<u8")
        values = self.field.parse(data[values_start:bits_start], self.bins * self.width)
        packed_bits = np.frombuffer(data[bits_start:], np.uint8)
        right = np.unpackbits(packed_bits, count=self.bins * self.depth)
        return Corrections(
            seeds=seeds.reshape(self.bins, self.depth, HALVES_PER_BLOCK),
            right=right.reshape(self.bins, self.depth),
            values=values.reshape(self.bins, self.width),
        )

    @property
    def _seed_bytes(self) -> int:
        return self.bins * self.depth * BLOCK_BYTES

    @property
    def _value_bytes(self) -> int:
        return self.bins * self.width * self.field.dtype.itemsize

    @property
    def _bit_bytes(self) -> int:
        return math.ceil(self.bins * self.depth / 8)

    def _correct_values(self, leaves: Blocks, values: Symbols) -> Symbols:
        """What makes the chosen leaves (party, bin, 2) differ by `values`: (bins, width)."""
        first, second = self.leaves(leaves)
        correction = values.copy()
        self.field.subtract_from(correction, first)
        self.field.add_to(correction, second)
        # Exactly one party has its control bit set here, and adds the correction. The second
        # party's vector is subtracted, so where it is that one, the correction is negated.
        second_adds = (leaves[1, :, :1] & CONTROL_BIT).astype(bool)
        to_negate = second_adds & (correction != 0)
        return np.where(to_negate, self.field.prime - correction, correction)


def _children(nodes: Blocks, tree_hash: FixedKeyHash) -> Blocks:
    """The uncorrected children of nodes (party, bin, 2): (party, bin, side, 2).

    A child is the hash of its parent, with the child's side in the place of the control bit.
    """
    inputs = np.repeat(nodes[:, :, None], len(_SIDES), axis=2)
    inputs[..., 0] = (inputs[..., 0] & ~CONTROL_BIT) | _SIDES
    return tree_hash(inputs)
