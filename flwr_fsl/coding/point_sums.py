"""Expands many clients' point functions and adds them up. Importing this module loads Numba.

It goes through a few bins at a time with all clients inside, so their totals stay in the cache.
The kernels here do what `PointFunctions` defines, and must give the very same leaves.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding import threads
from flwr_fsl.coding.bins import Bins
from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.kernel import compiled
from flwr_fsl.coding.point_functions import (
    CONTROL_BIT,
    HALVES_PER_BLOCK,
    WORDS_PER_BLOCK,
    Blocks,
    Corrections,
    PointFunctions,
)

# A tile has as many bins as expand to about this many blocks, for one client.
_TILE_BLOCKS = 6000
# As many clients' trees grow together as have about this many leaves in a tile.
_TREE_NODES = 2**14


def add_up(
    shape: PointFunctions, bins: Bins, party: int, keys: Sequence[tuple[bytes, Corrections]]
) -> Symbols:
    """The share that party 0 or 1 has of the sum of all the clients' vectors: (width, rows).

    `keys` has each client's seed for this party, and its corrections. The two parties' shares add
    up to the sum.
    """

    def add_some(clients: range) -> NDArray[np.uint64]:
        expansion = _Expansion(shape, bins, party, keys[clients.start : clients.stop])
        totals = np.zeros((bins.rows, shape.width), np.uint64)
        for first_bin in range(0, bins.count, expansion.bins_per_tile):
            expansion.add_tile(first_bin, totals)
        return totals

    steps = len(keys) * len(bins.members) * shape.width
    row_totals, *others = threads.spread(add_some, len(keys), steps)
    for other in others:
        row_totals += other

    prime = shape.field.prime
    share = (row_totals.T % np.uint64(prime)).astype(shape.field.dtype, order="C")
    if party == 0:
        return share
    # A vector is the first expansion minus the second, so the second party negates its total.
    return np.where(share != 0, prime - share, share)


class _Expansion:
    """All clients' keys for one party, and the buffers in which a tile of bins is expanded."""

    def __init__(
        self,
        shape: PointFunctions,
        bins: Bins,
        party: int,
        keys: Sequence[tuple[bytes, Corrections]],
    ) -> None:
        self._shape = shape
        self._bins = bins
        self._tree_hash = shape.tree_hash()
        self._leaf_hash = shape.leaf_hash()

        # The first two axes of these four arrays are (clients, bins).
        self._roots = np.stack([shape.roots(seed, party) for seed, _ in keys])
        self._seeds = np.stack([corrections.seeds for _, corrections in keys])
        self._right = np.stack([corrections.right for _, corrections in keys])
        self._values = np.stack([corrections.values for _, corrections in keys])

        blocks_per_bin = shape.blocks * bins.largest
        self.bins_per_tile = max(1, _TILE_BLOCKS // max(1, blocks_per_bin))
        leaves_per_tile = self.bins_per_tile * bins.largest
        self._clients_at_once = max(1, _TREE_NODES // max(1, leaves_per_tile))

        # A leaf's words are its symbols, and then padding up to a whole block.
        self._words = shape.blocks * WORDS_PER_BLOCK
        self._padded_values = np.zeros((self.bins_per_tile, self._words), np.uint32)
        # `FixedKeyHash.permute` needs one block to spare.
        buffer_blocks = self.bins_per_tile * blocks_per_bin + 1
        self._inputs = np.empty(HALVES_PER_BLOCK * buffer_blocks, "<u8")
        self._outputs = np.empty_like(self._inputs)

    def add_tile(self, first_bin: int, row_totals: NDArray[np.uint64]) -> None:
        """Add every client's leaves in one tile to `row_totals` (rows, width), unreduced."""
        tile = slice(first_bin, first_bin + self.bins_per_tile)
        starts = self._bins.starts[first_bin : tile.stop + 1]
        members = self._bins.members[starts[0] : starts[-1]]
        if not members.size:
            return

        shape = self._shape
        prime = np.uint32(shape.field.prime)
        sizes = np.diff(starts)
        slot_totals = np.zeros((len(members), self._words), np.uint64)
        inputs = self._inputs[: HALVES_PER_BLOCK * len(members) * shape.blocks]
        input_words = inputs.view("<u4")
        output_words = self._outputs[: len(inputs)].view("<u4")

        for first_client in range(0, len(self._roots), self._clients_at_once):
            clients = slice(first_client, first_client + self._clients_at_once)
            trees = self._grow(clients, tile)
            for leaves, values in zip(trees, self._values[clients, tile], strict=True):
                self._padded_values[: len(values), : shape.width] = values
                _lay_out(leaves, sizes, shape.blocks, inputs)
                self._leaf_hash.permute(inputs, self._outputs)
                met_prime = _accumulate(
                    input_words,
                    output_words,
                    leaves,
                    sizes,
                    self._padded_values,
                    prime,
                    slot_totals,
                )
                if met_prime:
                    _draw_again(shape, leaves, sizes, input_words ^ output_words, slot_totals)
        _add_to_rows(slot_totals, members, row_totals)

    def _grow(self, clients: slice, tile: slice) -> Blocks:
        """The leaves of some clients' trees: (clients, bins, places in the largest bin, 2)."""
        depth = self._shape.depth
        roots = self._roots[clients, tile]
        client_count, bin_count, _ = roots.shape
        trees = client_count * bin_count

        nodes = np.ascontiguousarray(roots).reshape(trees, 1, HALVES_PER_BLOCK)
        seeds = np.ascontiguousarray(self._seeds[clients, tile])
        seeds = seeds.reshape(trees, depth, HALVES_PER_BLOCK)
        right = np.ascontiguousarray(self._right[clients, tile]).reshape(trees, depth)

        for level in range(depth):
            # Only those children are made that have a leaf in use below them.
            leaves_below_a_child = 2 ** (depth - 1 - level)
            child_count = math.ceil(self._bins.largest / leaves_below_a_child)
            children = np.empty((trees, child_count, HALVES_PER_BLOCK), "<u8")
            permuted = np.empty(children.size + HALVES_PER_BLOCK, "<u8")
            _double(nodes, children)
            self._tree_hash.permute(children, permuted)
            _correct(nodes, permuted, seeds, right, level, children)
            nodes = children
        return nodes.reshape(client_count, bin_count, -1, HALVES_PER_BLOCK)


def _draw_again(
    shape: PointFunctions,
    leaves: Blocks,
    sizes: NDArray[np.intp],
    hashed_words: NDArray[np.uint32],
    totals: NDArray[np.uint64],
) -> None:
    """Add to `totals` (slots, words) the symbols that stand in for words equal to the prime.

    Such a word is zero in the field, so it has added nothing itself.
    """
    words = (hashed_words & shape.field.prime).reshape(totals.shape)
    slots, columns = np.nonzero(words[:, : shape.width] == shape.field.prime)
    if not slots.size:
        return
    is_in_use = np.arange(leaves.shape[1]) < sizes[:, None]  # (bins, places)
    symbols = shape.leaves(leaves[is_in_use][slots])
    totals[slots, columns] += symbols[np.arange(len(slots)), columns]


@compiled
def _double(nodes: Any, children: Any) -> None:
    """Fill `children` (trees, children, 2) with the inputs of their hashes.

    A child's input is its parent among `nodes`, with its side in the place of the control bit.
    """
    for tree in range(children.shape[0]):
        for child in range(children.shape[1]):
            parent = child >> 1
            side = np.uint64(child & 1)
            children[tree, child, 0] = (nodes[tree, parent, 0] & ~CONTROL_BIT) | side
            children[tree, child, 1] = nodes[tree, parent, 1]


@compiled
def _correct(nodes: Any, permuted: Any, seeds: Any, right: Any, level: int, children: Any) -> None:
    """Turn the inputs in `children` into the children themselves.

    `permuted` has the inputs' AES, flat. XORing it in completes the hash. A child whose parent
    has its control bit set also gets this level's correction.
    """
    for tree in range(children.shape[0]):
        left_low = seeds[tree, level, 0]
        right_low = (left_low & ~CONTROL_BIT) | np.uint64(right[tree, level])
        low_by_side = (left_low, right_low)
        high = seeds[tree, level, 1]
        for child in range(children.shape[1]):
            parent = child >> 1
            side = child & 1
            # The mask is all ones or all zeros. A branch on a random bit would be slow.
            mask = np.uint64(0) - (nodes[tree, parent, 0] & CONTROL_BIT)
            at = HALVES_PER_BLOCK * (tree * children.shape[1] + child)
            children[tree, child, 0] ^= permuted[at] ^ (low_by_side[side] & mask)
            children[tree, child, 1] ^= permuted[at + 1] ^ (high & mask)


@compiled
def _lay_out(leaves: Any, sizes: Any, blocks: int, inputs: Any) -> None:
    """Fill flat `inputs` with the blocks that leaves (bins, places, 2) are expanded from.

    Only the first sizes[bin] leaves of a bin are in use, and so the result runs slot by slot.
    """
    # An unsigned index spares Numba its check for negative ones.
    at = np.uint64(0)
    for bin in range(len(sizes)):
        for place in range(sizes[bin]):
            low = leaves[bin, place, 0] & ~CONTROL_BIT
            high = leaves[bin, place, 1]
            for block in range(blocks):
                inputs[at] = low
                inputs[at + np.uint64(1)] = high ^ np.uint64(block)
                at += np.uint64(HALVES_PER_BLOCK)


@compiled
def _accumulate(
    inputs: Any, outputs: Any, leaves: Any, sizes: Any, corrections: Any, prime: Any, totals: Any
) -> bool:
    """Add one client's leaves to `totals` (slots, words), and say if any word was the prime.

    `inputs` and `outputs` are the flat words before and after AES. A leaf whose control bit is
    set also adds its bin's row of `corrections` (bins, words).
    """
    flat_totals = totals.reshape(-1)
    highest = np.uint32(0)
    for index in range(len(flat_totals)):
        word = np.uint32((inputs[index] ^ outputs[index]) & prime)
        highest = max(highest, word)
        flat_totals[index] += word

    words = np.uint64(totals.shape[1])
    at = np.uint64(0)
    for bin in range(len(sizes)):
        correction = corrections[bin]
        for place in range(sizes[bin]):
            if leaves[bin, place, 0] & CONTROL_BIT:
                for column in range(words):
                    flat_totals[at + np.uint64(column)] += correction[column]
            at += words
    return bool(highest == prime)


@compiled
def _add_to_rows(slot_totals: Any, members: Any, row_totals: Any) -> None:
    """Add the total of each slot (slots, words) to that of the row in it (rows, width)."""
    for slot in range(len(members)):
        for column in range(row_totals.shape[1]):
            row_totals[members[slot], column] += slot_totals[slot, column]
