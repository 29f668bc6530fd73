"""All that the clients send and receive in rounds without faults, from the sizes of the unions."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from flwr_fsl.coding.point_functions import PointFunctions
from flwr_fsl.coding.randomness import SEED_BYTES
from flwr_fsl.coding.sketch import GROWTH
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.protocol.batch import Batch, Rows, pack_rows
from flwr_fsl.protocol.coordinator.roster import group_count
from flwr_fsl.protocol.messages import Bounds, Plan, Reading, Setup
from flwr_fsl.protocol.transfers.kinds import transfer_of
from flwr_fsl.protocol.transfers.tables import Tables
from flwr_fsl.protocol.unions.kinds import after_overflow, cells_for, expected_rows, union_of
from flwr_fsl.protocol.vectors import VectorFormat

# Measured sizes of what surrounds the symbols: a request and its reply with Flower's metadata,
# the settings that go with a handler's call, one envelope, and what sealing adds to one.
_HEADER_BYTES, _SETTINGS_BYTES, _ENVELOPE_BYTES, _SEALING_BYTES = 1500, 950, 75, 235
FEDAVG_HEADER_BYTES = _HEADER_BYTES / 2 + _SETTINGS_BYTES
_PEELS_FROM = 1.222  # cells for each row
_SYMBOL = 4


class Traffic:
    def __init__(self, settings: Settings, setup: Setup, bounds: Bounds) -> None:
        self._settings, self._setup, self._p, self._bounds = (
            settings,
            setup,
            setup.parameters,
            bounds,
        )
        self._clients, self._sealed = settings.per_round, settings.databases != "embedded"
        self._groups = 1 if bounds else group_count(self._p.N // self._p.team_size, self._clients)
        self._dealers = (self._p.J + 1) * self._p.team_size
        self._envelope = _ENVELOPE_BYTES + _SEALING_BYTES * self._sealed

    def per_client(self, unions: Sequence[Rows]) -> float:
        """The mean over a run, whose first rounds have these unions."""
        if self._p.privacy:
            # The selection is no part of a round, and no round has a union.
            headers = self._clients * (_HEADER_BYTES + _SETTINGS_BYTES * (1 + bool(self._bounds)))
            return (self._write(unions[0]) + headers + self._groups * _HEADER_BYTES) / self._clients
        first, *later = (
            self._union(len(rows), [len(earlier) for earlier in unions[:number]])
            + self._write(rows)
            for number, rows in enumerate(unions)
        )
        rounds, share = self._settings.rounds, self._clients / self._settings.clients
        total = first + (rounds - 1) * statistics.fmean(later or [0])
        # The union travels with the write before it, to the clients that are in both.
        headers = self._clients * (_HEADER_BYTES + _SETTINGS_BYTES) + self._groups * _HEADER_BYTES
        return (total / rounds + (2 - share * (1 - 1 / rounds)) * headers) / self._clients

    def _union(self, size: int, recent: list[int]) -> float:
        """With the attempts whose sketch overflows."""
        total, expected = 0.0, expected_rows(self._setup, self._bounds, self._clients, recent)
        while True:
            cells = cells_for(self._setup, self._clients, expected)
            union = union_of(self._setup, self._plan(cells=cells))
            total += self._sum(union.vectors, union.vectors)
            total += self._groups * (union.vectors.vector_bytes + self._envelope)
            if union.multipliers:
                factor = self._envelope + (
                    SEED_BYTES if self._p.seeded else union.vectors.token_bytes
                )
                total += factor * (
                    self._clients * self._dealers + 3 * (self._p.J + 1) * bool(self._p.A)
                )
            if not 0 < cells < _PEELS_FROM * size:
                return total
            has_empty_cell = size < cells / 3 * math.log(cells)
            expected = after_overflow(cells, size if has_empty_cell else GROWTH * cells)

    def _write(self, rows: Rows) -> float:
        p, envelope = self._p, self._envelope
        reading = Reading(pack_rows(rows), tuple(range(p.readers)), 0)
        plan = self._plan(reading=reading, arrays=(0,) * len(self._settings.architecture.shapes(1)))
        transfer = transfer_of(self._setup, plan)
        # For each segment, the symbols that all readers together send of one row.
        planes = [
            sum(len(code.read_planes(position, p.readers)) for position in range(p.readers))
            for code, _ in transfer.union.parts
        ]

        def read(batch: Batch) -> int:
            symbols = sum(
                count * len(own) for count, (_, own) in zip(planes, batch.parts, strict=True)
            )
            return p.readers * envelope + _SYMBOL * symbols

        counting = union_of(
            self._setup, self._plan(cells=cells_for(self._setup, self._clients, len(rows)))
        )
        products = len(rows) * counting.vectors.field.dtype.itemsize * (p.weighting == "per_row")
        order = len(reading.rows.data) + products
        each = order + read(transfer.union)
        if self._bounds:
            tables = Tables(self._setup, plan)
            each = 2 * order + _HEADER_BYTES + read(tables.whole) + (5 + self._dealers) * envelope
            for segment in tables.binned:
                bins, (code, own) = tables.bins(segment), transfer.union.parts[segment]
                each += PointFunctions(code.field, bins.count, bins.depth, code.width, b"").size
                each += 3 * len(own) // 8 + self._dealers * bins.count * planes[segment] * _SYMBOL
        share = _SYMBOL * sum(code.share_planes * len(own) for code, own in transfer.union.parts)
        router = order + transfer.vectors.tally_bytes + envelope + p.N * (share + envelope)
        masked = self._sum(transfer.vectors, transfer.routed)
        return masked + self._clients * each + self._groups * router + read(transfer.union)

    def _sum(self, masked: VectorFormat, routed: VectorFormat) -> float:
        """What every masked sum has, up to the routers."""
        p, groups, envelope = self._p, self._groups, self._envelope
        token, vector = masked.token_bytes + envelope, masked.vector_bytes + envelope
        masks = (p.J + 1) * (groups * masked.token_bytes + envelope if p.A else token)
        # An envelope for several databases is sent once, with a wrapped key for each.
        wraps = (p.N + p.team_size + self._dealers * bool(p.A)) * (12 + 94 * self._sealed)
        closings = self._dealers * ((groups - 1) * token + routed.vector_bytes + envelope)
        return (
            self._clients * (masks + vector + token + wraps)
            + groups * p.team_size * vector
            + closings
        )

    def _plan(self, reading: Reading | None = None, **fields: Any) -> Plan:
        return Plan((), (), (), self._clients, reading, bounds=self._bounds, round=1, **fields)
