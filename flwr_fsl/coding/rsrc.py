"""The ramp secure regenerating code for rows of one width.

A block is a symmetric D×D matrix Ω, and database j stores ψⱼᵀΩ, where ψⱼ is the Vandermonde
row of the point j + 1. A row of the model is spread over the cells of several blocks, and fresh
noise fills the cells that are left. The cells Ω[a, b] with a ≤ b are of three kinds:

- *Secure* cells have b < D − E. If all other cells are noise, E shares say nothing about them.
- *Ramp* cells have a < D − E ≤ b.
- *Corner* cells have D − E ≤ a.

A row fills them in that order. With δ = 0 it takes only secure cells. A larger δ lets it take
others too, so that it needs fewer blocks.

Arrays are (planes, m), for m rows of the model. A share's planes run by column, then by block.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement, product

from flwr_fsl.coding.decoder import Cell, Decoder, served
from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.linear import LinearMap

# So many maps and decoders of each kind are kept, since building one costs more than using it.
_CACHED = 512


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
        """How many secure cells a block has."""
        return math.comb(self.D - self.E + 1, 2)

    @cached_property
    def blocks(self) -> int:
        """The fewest blocks that hold a row, with at most δ of it outside the secure cells."""
        hidden = self.width - math.floor(self.delta * self.width)
        cells_per_block = math.comb(self.D + 1, 2)
        to_hide_enough = math.ceil(hidden / self._secure_cells)
        to_hold_the_row = math.ceil(self.width / cells_per_block)
        return max(to_hide_enough, to_hold_the_row)

    @property
    def leak(self) -> int:
        """How many of a row's symbols lie outside the secure cells."""
        return max(0, self.width - self.blocks * self._secure_cells)

    @property
    def share_planes(self) -> int:
        """How many symbols a database stores for one row."""
        return self.blocks * self.D

    @property
    def noise_planes(self) -> int:
        """How many random symbols it takes to encode one row."""
        return len(self.cells) - self.width

    @cached_property
    def cells(self) -> list[Cell]:
        """All cells in the order of filling. The first `width` take the row, and the rest noise."""
        edge = self.D - self.E
        upper_triangle = list(combinations_with_replacement(range(self.D), 2))
        secure = [(a, b) for a, b in upper_triangle if b < edge]
        ramp = [(a, b) for a, b in upper_triangle if a < edge <= b]
        corner = [(a, b) for a, b in upper_triangle if edge <= a]

        cells = []
        # Secure and ramp cells are filled evenly across the blocks, and corners block by block.
        for a, b in secure + ramp:
            cells += [(block, a, b) for block in range(self.blocks)]
        for block in range(self.blocks):
            cells += [(block, a, b) for a, b in corner]
        return cells

    @cached_property
    def _depths(self) -> list[int]:
        """How many columns of each block a read must solve, to reach all of the row's cells."""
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
        """Turn helper j's share (share_planes, m) into ψⱼᵀΩψ_target of each block: (blocks, m)."""
        return _helper(self, target).apply([share])

    def repairer(self, helpers: Sequence[int]) -> Decoder:
        """Decodes the `repair_symbols` of D + 2A helpers into the target's share."""
        return _repairer(self, tuple(helpers))


def point_of(database: int) -> int:
    """A database's point. None has the point 0, whose share would be cells of Ω in the clear."""
    return database + 1


def _share_plane(code: Code, column: int, block: int) -> int:
    """The plane of a share that holds this column of this block."""
    return column * code.blocks + block


@lru_cache(maxsize=_CACHED)
def _encoder(code: Code, databases: tuple[int, ...]) -> LinearMap:
    """The map from the cells to the shares, in which column d of a block is Σₐ ψ[a] Ω[a, d]."""
    plane_of_cell = {cell: index for index, cell in enumerate(code.cells)}
    outputs = []
    for database in databases:
        psi = code.field.powers(point_of(database), code.D)
        for d, block in product(range(code.D), range(code.blocks)):
            # Ω is symmetric, so only its upper triangle has planes.
            column = [plane_of_cell[block, min(a, d), max(a, d)] for a in range(code.D)]
            outputs.append(dict(zip(column, psi, strict=True)))
    return LinearMap(code.field, outputs)


@lru_cache(maxsize=_CACHED)
def _read_planes(code: Code, position: int, readers: int) -> list[int]:
    planes = served(code._depths, readers, position)
    return [_share_plane(code, column, block) for column, block in planes]


@lru_cache(maxsize=_CACHED)
def _reader(code: Code, databases: tuple[int, ...]) -> Decoder:
    return Decoder(
        code.field,
        size=code.D,
        points=[point_of(database) for database in databases],
        depths=code._depths,
        wanted=code.cells[: code.width],
    )


@lru_cache(maxsize=_CACHED)
def _helper(code: Code, target: int) -> LinearMap:
    """The map that multiplies each block of a share by the target's Vandermonde row."""
    psi = code.field.powers(point_of(target), code.D)
    outputs = []
    for block in range(code.blocks):
        outputs.append({_share_plane(code, d, block): power for d, power in enumerate(psi)})
    return LinearMap(code.field, outputs)


@lru_cache(maxsize=_CACHED)
def _repairer(code: Code, helpers: tuple[int, ...]) -> Decoder:
    # The helpers' symbols are a codeword of Ωψ_target, which is the lost share since Ω = Ωᵀ.
    # So a repair is the read of a single column.
    lost_share = [(block, 0, d) for d, block in product(range(code.D), range(code.blocks))]
    return Decoder(
        code.field,
        size=code.D,
        points=[point_of(helper) for helper in helpers],
        depths=[1] * code.blocks,
        wanted=lost_share,
    )
