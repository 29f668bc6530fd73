"""The ramp secure regenerating code for rows of one width.

A block is a symmetric D×D matrix Ω, and database j stores ψⱼᵀΩ, where ψⱼ is the Vandermonde
row of the point j + 1. Arrays are (planes, rows); a share's planes run by column, then block.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache

from flwr_fsl.coding.decoder import Cell, Decoder, served
from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.linear import LinearMap


@dataclass(frozen=True)
class Code:
    """Any D shares give a row of `width` symbols back; any E give away `leak` of them."""

    field: Field
    D: int
    E: int
    delta: Fraction
    width: int

    @property
    def _secure_cells(self) -> int:
        return math.comb(self.D - self.E + 1, 2)

    @cached_property
    def blocks(self) -> int:
        hidden = self.width - math.floor(self.delta * self.width)
        return max(-(-hidden // self._secure_cells), -(-self.width // math.comb(self.D + 1, 2)))

    @property
    def leak(self) -> int:
        return max(0, self.width - self.blocks * self._secure_cells)

    @property
    def share_planes(self) -> int:
        return self.blocks * self.D

    @property
    def noise_planes(self) -> int:
        return len(self.cells) - self.width

    @cached_property
    def cells(self) -> list[Cell]:
        """All cells in the order of filling: the row's symbols, then fresh randomness."""
        edge, blocks = self.D - self.E, range(self.blocks)
        upper = [(a, b) for a in range(self.D) for b in range(a, self.D)]
        secure = [(block, a, b) for a, b in upper if b < edge for block in blocks]
        ramp = [(block, a, b) for a, b in upper if a < edge <= b for block in blocks]
        corner = [(block, a, b) for block in blocks for a, b in upper if a >= edge]
        return secure + ramp + corner

    @cached_property
    def _depths(self) -> list[int]:
        depths = [0] * self.blocks
        for block, a, _ in self.cells[: self.width]:
            depths[block] = max(depths[block], a + 1)
        return depths

    def encode(self, rows: Symbols, noise: Symbols, databases: Sequence[int]) -> Symbols:
        """Turn rows (width, m) and noise (noise_planes, m) into (databases, share_planes, m)."""
        shares = _encoder(self, tuple(databases)).apply([rows, noise])
        return shares.reshape(len(databases), self.share_planes, rows.shape[1])

    def read_planes(self, position: int, readers: int) -> list[int]:
        """The planes of its share that the database at `position` among the readers sends."""
        return _read_planes(self, position, readers)

    def reader(self, databases: Sequence[int]) -> Decoder:
        """Decodes the `read_planes` of D + 2A databases into rows."""
        return _reader(self, tuple(databases))

    def repair_symbols(self, share: Symbols, target: int) -> Symbols:
        """A helper's one symbol per block, ζⱼᵀψ_target: (blocks, m)."""
        return _helper(self, target).apply([share])

    def repairer(self, helpers: Sequence[int]) -> Decoder:
        """Decodes the `repair_symbols` of D + 2A helpers into the target's share."""
        return _repairer(self, tuple(helpers))


def _points(databases: Sequence[int]) -> list[int]:
    return [database + 1 for database in databases]


@lru_cache(maxsize=512)
def _encoder(code: Code, databases: tuple[int, ...]) -> LinearMap:
    plane = {cell: index for index, cell in enumerate(code.cells)}
    outputs = [
        {plane[block, min(a, d), max(a, d)]: power for a, power in enumerate(psi)}
        for psi in (code.field.powers(point, code.D) for point in _points(databases))
        for d in range(code.D)
        for block in range(code.blocks)
    ]
    return LinearMap(code.field, outputs)


@lru_cache(maxsize=512)
def _read_planes(code: Code, position: int, readers: int) -> list[int]:
    return [d * code.blocks + block for d, block in served(code._depths, readers, position)]


@lru_cache(maxsize=512)
def _reader(code: Code, databases: tuple[int, ...]) -> Decoder:
    return Decoder(code.field, code.D, _points(databases), code._depths, code.cells[: code.width])


@lru_cache(maxsize=512)
def _helper(code: Code, target: int) -> LinearMap:
    psi = code.field.powers(_points([target])[0], code.D)
    outputs = [
        {d * code.blocks + block: power for d, power in enumerate(psi)}
        for block in range(code.blocks)
    ]
    return LinearMap(code.field, outputs)


@lru_cache(maxsize=512)
def _repairer(code: Code, helpers: tuple[int, ...]) -> Decoder:
    # The helpers' symbols are a codeword of Ωψ_target, which is the lost share since Ω = Ωᵀ.
    # So a repair is the read of a single column.
    share = [(block, 0, d) for d in range(code.D) for block in range(code.blocks)]
    return Decoder(code.field, code.D, _points(helpers), [1] * code.blocks, share)
