"""Expands many clients' point functions and adds them up. Importing this module loads Numba.

It goes through a few bins at a time with all clients inside, so their totals stay in the cache.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flwr_fsl.coding.bins import Bins
from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.kernel import compiled
from flwr_fsl.coding.point_functions import (
    WORDS_PER_BLOCK,
    Blocks,
    Corrections,
    PointFunctions,
)

_TILE_BLOCKS = 6000  # of leaves' expansions at once
_TREE_NODES = 2**14  # of one level at once
_ONE = np.uint64(1)


def add_up(
    shape: PointFunctions, bins: Bins, party: int, keys: Sequence[tuple[bytes, Corrections]]
) -> Symbols:
    """One party's share of the sum of all the clients' vectors: (width, rows)."""
    roots = np.stack([shape.roots(seed, party) for seed, _ in keys])
    seeds, right, values = (
        np.stack([getattr(key, name) for _, key in keys]) for name in ("seeds", "right", "values")
    )
    words, prime, leaf_hash = shape.blocks * WORDS_PER_BLOCK, shape.field.prime, shape.leaf_hash()
    step = max(1, _TILE_BLOCKS // max(1, shape.blocks * bins.largest))
    clients = max(1, _TREE_NODES // max(1, step * bins.largest))
    inputs = np.empty(2 * (step * bins.largest * shape.blocks + 1), "<u8")
    outputs, corrections = np.empty_like(inputs), np.zeros((step, words), np.uint32)
    tree, result = _Tree(shape, bins.largest), np.zeros((bins.rows, shape.width), np.uint64)
    for first in range(0, bins.count if bins.rows else 0, step):
        some = slice(first, first + step)
        starts = bins.starts[first : first + step + 1]
        sizes, slots = np.diff(starts), starts[-1] - starts[0]
        totals, used = np.zeros((slots, words), np.uint64), inputs[: 2 * slots * shape.blocks]
        halves = used.view("<u4"), outputs.view("<u4")
        for start in range(0, len(keys) if slots else 0, clients):
            few = slice(start, start + clients)
            grown = tree.leaves(roots[few, some], seeds[few, some], right[few, some])
            for leaves, own in zip(grown, values[few, some], strict=True):
                corrections[: len(own), : shape.width] = own
                _lay_out(leaves, sizes, shape.blocks, used)
                leaf_hash.permute(used, outputs)
                if _accumulate(*halves, leaves, sizes, corrections, np.uint32(prime), totals):
                    _draw_again(shape, leaves, sizes, halves, totals)
        _fold(totals, bins.members[starts[0] : starts[-1]], result)
    total = (result.T % np.uint64(prime)).astype(shape.field.dtype, order="C")
    return np.where((total != 0) & bool(party), prime - total, total)


class _Tree:
    def __init__(self, shape: PointFunctions, places: int) -> None:
        self._hash, self._depth, self._places = shape.tree_hash(), shape.depth, places

    def leaves(self, roots: Blocks, seeds: Blocks, right: Any) -> Blocks:
        """From (clients, bins, ...) to the leaves in use: (clients, bins, places, 2)."""
        count = roots.shape[0] * roots.shape[1]
        nodes = np.ascontiguousarray(roots).reshape(count, 1, 2)
        seeds = np.ascontiguousarray(seeds).reshape(count, self._depth, 2)
        right = np.ascontiguousarray(right).reshape(count, self._depth)
        for level in range(self._depth):
            width = -(-self._places >> (self._depth - 1 - level))
            children, hashed = (
                np.empty((count, width, 2), "<u8"),
                np.empty(2 * count * width + 2, "<u8"),
            )
            _double(nodes, children)
            self._hash.permute(children, hashed)
            _correct(nodes, hashed, seeds, right, level, children)
            nodes = children
        return nodes.reshape(*roots.shape[:2], -1, 2)


def _draw_again(
    shape: PointFunctions, leaves: Blocks, sizes: Any, halves: Any, totals: Any
) -> None:
    """A word equal to the prime has added nothing, so add the symbol that stands in for it."""
    words = ((halves[0] ^ halves[1][: totals.size]) & shape.field.prime).reshape(totals.shape)
    slots, columns = np.nonzero(words[:, : shape.width] == shape.field.prime)
    if slots.size:
        nodes = leaves[np.arange(leaves.shape[1]) < sizes[:, None]][slots]
        totals[slots, columns] += shape.leaves(nodes)[np.arange(len(slots)), columns]


@compiled
def _double(nodes: Any, children: Any) -> None:
    for tree in range(children.shape[0]):
        for child in range(children.shape[1]):
            children[tree, child, 0] = nodes[tree, child >> 1, 0] & ~_ONE | np.uint64(child & 1)
            children[tree, child, 1] = nodes[tree, child >> 1, 1]


@compiled
def _correct(nodes: Any, hashed: Any, seeds: Any, right: Any, level: int, children: Any) -> None:
    for tree in range(children.shape[0]):
        left, high = seeds[tree, level, 0], seeds[tree, level, 1]
        lows = (left, left & ~_ONE | np.uint64(right[tree, level]))
        for child in range(children.shape[1]):
            mask = np.uint64(0) - (nodes[tree, child >> 1, 0] & _ONE)
            at = 2 * (tree * children.shape[1] + child)
            children[tree, child, 0] ^= hashed[at] ^ lows[child & 1] & mask
            children[tree, child, 1] ^= hashed[at + 1] ^ high & mask


@compiled
def _lay_out(leaves: Any, sizes: Any, blocks: int, inputs: Any) -> None:
    at = np.uint64(0)
    for bin in range(len(sizes)):
        for place in range(sizes[bin]):
            low, high = leaves[bin, place, 0] & ~_ONE, leaves[bin, place, 1]
            for block in range(blocks):
                inputs[at], inputs[at + _ONE] = low, high ^ np.uint64(block)
                at += np.uint64(2)


@compiled
def _accumulate(
    inputs: Any, outputs: Any, leaves: Any, sizes: Any, corrections: Any, prime: Any, totals: Any
) -> bool:
    """Add the leaves' words and corrections. Says whether any word was the prime itself."""
    flat, words, at = totals.reshape(-1), np.uint64(totals.shape[1]), np.uint64(0)
    highest = np.uint32(0)
    for index in range(len(flat)):
        word = np.uint32((inputs[index] ^ outputs[index]) & prime)
        highest = max(highest, word)
        flat[index] += word
    for bin in range(len(sizes)):
        correction = corrections[bin]
        for place in range(sizes[bin]):
            if leaves[bin, place, 0] & _ONE:
                for column in range(words):
                    flat[at + np.uint64(column)] += correction[column]
            at += words
    return bool(highest == prime)


@compiled
def _fold(totals: Any, members: Any, result: Any) -> None:
    for slot in range(len(members)):
        for column in range(result.shape[1]):
            result[members[slot], column] += totals[slot, column]
