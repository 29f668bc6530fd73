"""How a client writes its own rows through four databases, none of which learns which they are.

1. For each bin, a client draws a random subset e₀. A second subset e₁ is the same with its own row
   flipped, so e₀ − e₁ is 1 or −1 at that row and zero elsewhere. It multiplies its weighted
   increment by that sign, and splits the result into a random part v₀ and the rest v₁.
2. Each of the four *writers* gets one of the subsets and one of the parts, and each of those is
   uniform by itself. For each bin it adds up eₐ ⊗ vᵦ over all clients, as one matrix product.
3. The two results with e₀, minus the two with e₁, are the sum of (e₀ − e₁) ⊗ (v₀ + v₁).

A writer knows one factor of two other results, so with the router it could solve them for the
other factor. So the writers form a ring, in which neighbours have the same subset or the same part.
Neighbours also share a mask, which one adds and the other subtracts. Every client has a part in it.

    (e₀, v₀) ── (e₁, v₀)      These two are the dealers.
        │           │
    (e₀, v₁) ── (e₁, v₁)
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.hashing import HASHES
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream, Source
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.messages import Blob, EnvelopeKind, Plan, database_index
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.transfers.tables import Bits, Due, Tables, draw_subsets
from flwr_fsl.protocol.vectors import VectorFormat

# A writer expands the seeds of so many clients at a time, which bounds its memory.
_CLIENTS_AT_ONCE = 512
# Each writer gets two seeds for its masks. Two get the seed of e₀, and two that of v₀.
_SEEDS_SENT = 12

# Subsets and parts come in twos. The first is drawn from a seed, which travels in its place.
_DRAWN = 0
_DERIVED = 1


class Place(NamedTuple):
    """Which of the two subsets a writer gets, and which of the two parts."""

    subset: int
    part: int


# These are the places of a plan's four writers in turn.
PLACES = (
    Place(subset=_DRAWN, part=_DRAWN),
    Place(subset=_DERIVED, part=_DRAWN),
    Place(subset=_DRAWN, part=_DERIVED),
    Place(subset=_DERIVED, part=_DERIVED),
)


class _Seeds(NamedTuple):
    """The body of a SEEDS. A writer gets no bytes for a factor that does not travel as a seed."""

    subset_mask: bytes  # towards the mask that it shares with the other writer of its subset
    part_mask: bytes  # towards the mask that it shares with the other writer of its part
    subsets: bytes
    parts: bytes


class _Table(NamedTuple):
    """Where one binned table lies in a client's subsets and in its parts."""

    segment: int
    subsets: slice  # of bytes
    parts: slice  # of symbols
    shape: tuple[int, int]  # of its parts: (bins, width)


class MatrixWrite:
    """A `BinnedWrite` by matrix products. Subsets and parts cover all tables, end to end."""

    def __init__(self, tables: Tables, plan: Plan) -> None:
        self._tables = tables
        self._plan = plan
        self._field = tables.union.field
        self._layout: list[_Table] = []
        self._subset_bytes = 0
        self._part_symbols = 0
        for segment in tables.binned:
            code, rows = tables.union.parts[segment]
            shape = (tables.bin_count(segment), code.width)
            bits_end = self._subset_bytes + math.ceil(HASHES * len(rows) / 8)
            parts_end = self._part_symbols + math.prod(shape)
            subsets = slice(self._subset_bytes, bits_end)
            parts = slice(self._part_symbols, parts_end)
            self._layout.append(_Table(segment, subsets, parts, shape))
            self._subset_bytes = bits_end
            self._part_symbols = parts_end

    @staticmethod
    def due(plan: Plan) -> Due:
        due: Due = [(EnvelopeKind.SEEDS, team) for team in plan.writers]
        due.append((EnvelopeKind.SUBSETS, _with_derived_subsets(plan)))
        due.append((EnvelopeKind.PARTS, _with_derived_parts(plan)))
        return due

    @property
    def client_bytes(self) -> int:
        part_bytes = self._part_symbols * self._field.dtype.itemsize
        return self._subset_bytes + part_bytes + _SEEDS_SENT * SEED_BYTES

    def send(
        self, context: TaskContext, rows: Rows, values: list[Symbols] | None, random: Source
    ) -> None:
        """All is drawn anew, since a database may have had another place in an earlier attempt."""
        subset_seed = random.seed()
        part_seed = random.seed()
        subsets = draw_subsets(subset_seed, self._subset_bytes)
        # In a bin that the client has no use for, the subsets are the same and the parts cancel.
        parts = self._field.zeros(self._part_symbols)
        if values is not None:
            self._place(rows, values, subsets, parts)
        self._field.subtract_from(parts, self._draw_parts(part_seed))
        plan = self._plan
        context.send_to_databases(EnvelopeKind.SUBSETS, _with_derived_subsets(plan), join(subsets))
        context.send_to_databases(EnvelopeKind.PARTS, _with_derived_parts(plan), join(parts))

        subset_masks = [random.seed(), random.seed()]
        part_masks = [random.seed(), random.seed()]
        for team, place in zip(plan.writers, PLACES, strict=True):
            if values is None:
                # Masks that the neighbours do not share leave noise at every row.
                subset_masks[place.subset] = random.seed()
                part_masks[place.part] = random.seed()
            seeds = _Seeds(
                subset_mask=subset_masks[place.subset],
                part_mask=part_masks[place.part],
                subsets=subset_seed if place.subset == _DRAWN else b"",
                parts=part_seed if place.part == _DRAWN else b"",
            )
            context.send_to_databases(EnvelopeKind.SEEDS, team, join(*seeds))

    def inspect(self, context: TaskContext, clients: Sequence[str]) -> None:
        place = _place_of(self._plan, context.address)
        context.inspect(EnvelopeKind.SEEDS, clients, partial(_parse_seeds, place))
        if place.subset == _DERIVED:
            context.inspect(EnvelopeKind.SUBSETS, clients, self._parse_subsets)
        if place.part == _DERIVED:
            context.inspect(EnvelopeKind.PARTS, clients, self._parse_parts)

    def add_share(self, context: TaskContext, total: list[Symbols], clients: Sequence[str]) -> None:
        """A writer's share is its product, under the two masks of just these clients."""
        place = _place_of(self._plan, context.address)
        # This names every unusable client, where `gather` would stop at the first kind that fails.
        self.inspect(context, clients)
        seeds = context.gather(EnvelopeKind.SEEDS, clients, partial(_parse_seeds, place))
        share = self._product(context, place, clients, seeds)

        masks = VectorFormat(self._field, len(share), tally_length=0, seeded=True)
        subset_mask = masks.expand(masks.merge(Blob(own.subset_mask) for own in seeds)).main
        part_mask = masks.expand(masks.merge(Blob(own.part_mask) for own in seeds)).main
        # The share of a writer with e₁ is subtracted from the sum, and its masks with it. So the
        # two writers of a part both add their mask here, and those of a subset take opposite signs.
        self._field.add_to(share, part_mask)
        if place.part == _DRAWN:
            self._field.add_to(share, subset_mask)
        else:
            self._field.subtract_from(share, subset_mask)

        include = self._field.add_to if place.subset == _DRAWN else self._field.subtract_from
        start = 0
        for table in self._layout:
            planes = total[table.segment]
            include(planes, share[start : start + planes.size].reshape(planes.shape))
            start += planes.size

    def _place(self, rows: Rows, values: list[Symbols], subsets: Bits, parts: Symbols) -> None:
        """Turn e₀ into e₁, and put each row's signed value into its bin among `parts`."""
        matchings = self._tables.match(rows)
        prime = self._field.prime
        for table in self._layout:
            matching = matchings[table.segment]
            bits = subsets[table.subsets]
            byte, shift = np.divmod(matching.slots, 8)
            bit = (1 << shift).astype(np.uint8)
            is_in_first = (bits[byte] & bit) != 0
            np.bitwise_xor.at(bits, byte, bit)
            own = values[table.segment]
            signed = np.where(is_in_first[:, None], own, (prime - own) % prime)
            parts[table.parts].reshape(table.shape)[matching.bins] = signed

    def _product(
        self, context: TaskContext, place: Place, clients: Sequence[str], seeds: list[_Seeds]
    ) -> Symbols:
        """The sum of eₐ ⊗ vᵦ over these clients: each table's (width, rows), end to end."""
        # Only writers need the compiled kernels, which are slow to import.
        from flwr_fsl.coding.matrix_sums import add_matrix_products

        bins = [self._tables.bins(table.segment) for table in self._layout]
        totals = []
        for table, of_table in zip(self._layout, bins, strict=True):
            _, width = table.shape
            totals.append(np.zeros((of_table.rows, width), np.uint64))
        for start in range(0, len(clients), _CLIENTS_AT_ONCE):
            some = slice(start, start + _CLIENTS_AT_ONCE)
            subsets = self._subsets_of(context, place, clients[some], seeds[some])
            parts = self._parts_of(context, place, clients[some], seeds[some])
            for table, of_table, total in zip(self._layout, bins, totals, strict=True):
                values = parts[:, table.parts].reshape(len(parts), *table.shape)
                add_matrix_products(total, of_table, subsets[:, table.subsets], values)

        planes = [self._field.zeros(0)]
        for total in totals:
            total %= np.uint64(self._field.prime)
            planes.append(total.astype(self._field.dtype).T.ravel())
        return np.concatenate(planes)

    def _subsets_of(
        self, context: TaskContext, place: Place, clients: Sequence[str], seeds: list[_Seeds]
    ) -> Bits:
        """The subsets that a writer has of these clients: (clients, bytes)."""
        if place.subset == _DRAWN:
            return np.stack([draw_subsets(own.subsets, self._subset_bytes) for own in seeds])
        return np.stack(context.gather(EnvelopeKind.SUBSETS, clients, self._parse_subsets))

    def _parts_of(
        self, context: TaskContext, place: Place, clients: Sequence[str], seeds: list[_Seeds]
    ) -> Symbols:
        """The parts that a writer has of these clients: (clients, symbols)."""
        if place.part == _DRAWN:
            return np.stack([self._draw_parts(own.parts) for own in seeds])
        return np.stack(context.gather(EnvelopeKind.PARTS, clients, self._parse_parts))

    def _draw_parts(self, seed: bytes) -> Symbols:
        return Keystream(seed).symbols(self._field, self._part_symbols)

    def _parse_subsets(self, data: bytes) -> Bits:
        if len(data) != self._subset_bytes:
            raise ValueError("the subsets have the wrong length")
        return np.frombuffer(data, np.uint8)

    def _parse_parts(self, data: bytes) -> Symbols:
        return self._field.parse(data, self._part_symbols)


def _parse_seeds(place: Place, data: bytes) -> _Seeds:
    masks_end = 2 * SEED_BYTES
    subsets_end = masks_end + SEED_BYTES if place.subset == _DRAWN else masks_end
    parts_end = subsets_end + SEED_BYTES if place.part == _DRAWN else subsets_end
    if len(data) != parts_end:
        raise ValueError("the seeds have the wrong length")
    return _Seeds(
        subset_mask=data[:SEED_BYTES],
        part_mask=data[SEED_BYTES:masks_end],
        subsets=data[masks_end:subsets_end],
        parts=data[subsets_end:],
    )


def _place_of(plan: Plan, address: str) -> Place:
    for team, place in zip(plan.writers, PLACES, strict=True):
        if database_index(address) in team:
            return place
    raise ValueError("it is no writer")


def _with_derived_subsets(plan: Plan) -> list[int]:
    """The members of the two teams that get e₁."""
    teams = zip(plan.writers, PLACES, strict=True)
    return [member for team, place in teams if place.subset == _DERIVED for member in team]


def _with_derived_parts(plan: Plan) -> list[int]:
    """The members of the two teams that get v₁."""
    teams = zip(plan.writers, PLACES, strict=True)
    return [member for team, place in teams if place.part == _DERIVED for member in team]
