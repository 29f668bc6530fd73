"""All that the clients send and receive in rounds without faults, from the sizes of the unions."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from flwr_fsl.coding.hashing import HASHES
from flwr_fsl.coding.randomness import SEED_BYTES
from flwr_fsl.coding.sketch import GROWTH
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.protocol.batch import Batch, Rows, pack_rows
from flwr_fsl.protocol.coordinator.roster import group_count
from flwr_fsl.protocol.coordinator.transfer_steps import queries_come_early
from flwr_fsl.protocol.messages import Bounds, Plan, Reading, Setup
from flwr_fsl.protocol.privacy.selection import FEWEST_KEPT_VOTE_BYTES
from flwr_fsl.protocol.transfers import early_query, writes
from flwr_fsl.protocol.transfers.kinds import transfer_of
from flwr_fsl.protocol.transfers.tables import Tables
from flwr_fsl.protocol.unions.kinds import Union, after_overflow, cells_for, expected_rows, union_of
from flwr_fsl.protocol.vectors import VectorFormat

# These are the measured sizes of what surrounds the symbols.
_HEADER_BYTES = 1500  # a request and its reply, with Flower's metadata
_VOTE_BYTES = 4  # for each selected row
_SETTINGS_BYTES = 950  # the settings that go with a handler's call
_ENVELOPE_BYTES = 75
_SEALING_BYTES = 235  # what sealing adds to an envelope
_RECEIVER_BYTES = 12  # one address in an envelope that has several receivers
_WRAPPED_KEY_BYTES = 94  # what sealing adds for each such receiver
FEDAVG_HEADER_BYTES = _HEADER_BYTES / 2 + _SETTINGS_BYTES

_PRODUCTS_DIGEST_BYTES = 50  # with its field's name
_SYMBOL_BYTES = 4
# A sketch overflows if it has fewer cells than this for each row.
_FEWEST_CELLS_PER_ROW = 1.222
# Sending a team the factor for its multipliers is reckoned at so many envelopes.
_ENVELOPES_PER_FACTOR = 3
# With own rows, a client sends each dealer a query.
_QUERIES = 2
_WRITERS = 4


class Traffic:
    """The bytes of a run with one transfer: own rows if there are `bounds`, or else the union.

    Unless a method says otherwise, it gives the total over all of a round's clients.
    """

    def __init__(self, settings: Settings, setup: Setup, bounds: Bounds) -> None:
        parameters = setup.parameters
        self._settings = settings
        self._setup = setup
        self._parameters = parameters
        self._bounds = bounds
        self._clients = settings.per_round
        self._early_queries = not parameters.privacy and queries_come_early(
            setup, bounds, self._clients
        )
        self._dealer_teams = parameters.J + 1
        self._dealers = self._dealer_teams * parameters.team_size

        if bounds:
            self._groups = 1
        else:
            self._groups = group_count(parameters.N // parameters.team_size, self._clients)

        self._envelope = _ENVELOPE_BYTES
        self._receiver = _RECEIVER_BYTES
        if settings.databases != "embedded":
            self._envelope += _SEALING_BYTES
            self._receiver += _WRAPPED_KEY_BYTES

    def per_client(self, unions: Sequence[Rows]) -> float:
        """The mean for one client and round, over a run whose first rounds have these unions."""
        if self._parameters.privacy:
            return self._round_with_privacy(selected=unions[0]) / self._clients
        return self._mean_round(unions) / self._clients

    def _round_with_privacy(self, selected: Rows) -> float:
        """Such a round is only a write. The selection that replaces its union is in no round."""
        # With own rows, the query and the answer each bring the settings.
        calls = 2 if self._bounds else 1
        votes = self._votes(_VOTE_BYTES * len(selected), calls)
        client_headers = self._clients * (_HEADER_BYTES + _SETTINGS_BYTES * calls + votes)
        router_headers = self._groups * _HEADER_BYTES
        return self._write(selected) + client_headers + router_headers

    def _votes(self, size: int, calls: int) -> float:
        """What votes of `size` bytes cost a client in a round. Large ones reach it only once."""
        if size < FEWEST_KEPT_VOTE_BYTES:
            return size * calls
        turns = self._settings.rounds * self._clients / self._settings.clients
        return size / max(1, turns)

    def _mean_round(self, unions: Sequence[Rows]) -> float:
        sizes = [len(rows) for rows in unions]
        sampled_rounds = [
            self._union(len(rows), recent=sizes[:number]) + self._write(rows)
            for number, rows in enumerate(unions)
        ]
        # The first round has no earlier union to size its sketch by, so it stands only for itself.
        rounds = self._settings.rounds
        total, *later_rounds = sampled_rounds
        if later_rounds:
            total += (rounds - 1) * statistics.fmean(later_rounds)

        headers_of_a_sum = (
            self._clients * (_HEADER_BYTES + _SETTINGS_BYTES) + self._groups * _HEADER_BYTES
        )
        # A round has two sums. But in every round except the first, the union travels with the
        # write before it, which saves the headers of the clients that are in both.
        in_both = self._clients / self._settings.clients
        saved_sums = in_both * (1 - 1 / rounds)
        return total / rounds + (2 - saved_sums) * headers_of_a_sum

    def _union(self, size: int, recent: list[int]) -> float:
        """Finding a union of `size` rows after unions of the `recent` sizes.

        This includes the attempts whose sketch overflows.
        """
        total = 0.0
        expected = expected_rows(self._setup, self._bounds, self._clients, recent)
        while True:
            cells = cells_for(self._setup, self._clients, expected)
            total += self._union_attempt(union_of(self._setup, self._plan(cells=cells)))
            overflows = 0 < cells < _FEWEST_CELLS_PER_ROW * size
            if not overflows:
                return total
            # The databases can estimate the union's size only while some cell is still empty.
            has_empty_cell = size < cells / HASHES * math.log(cells)
            estimate = size if has_empty_cell else GROWTH * cells
            expected = after_overflow(cells, estimate)

    def _union_attempt(self, union: Union) -> float:
        vectors = union.vectors
        routing = self._groups * (vectors.vector_bytes + self._envelope)
        total = self._masked_sum(masked=vectors, routed=vectors) + routing
        if self._early_queries:
            total += self._clients * early_query.query_bytes(self._setup, self._bounds)
        if union.multipliers:
            total += self._multipliers(vectors)
        return total

    def _multipliers(self, vectors: VectorFormat) -> int:
        """Every dealer sends every client its factor. A team first gets that from a client."""
        factor = SEED_BYTES if self._parameters.seeded else vectors.token_bytes
        envelopes = self._clients * self._dealers
        if self._parameters.A:
            envelopes += _ENVELOPES_PER_FACTOR * self._dealer_teams
        return envelopes * (self._envelope + factor)

    def _write(self, rows: Rows) -> float:
        """Reading and writing a union of these rows."""
        readers = tuple(range(self._parameters.readers))
        reading = Reading(pack_rows(rows), readers, versions=0)
        # The tally's length depends only on how many arrays there are, and not on their sizes.
        arrays = len(self._settings.architecture.shapes(items=1))
        plan = self._plan(reading=reading, arrays=(0,) * arrays)
        transfer = transfer_of(self._setup, plan)
        order = len(reading.rows.data) + self._products(len(rows))

        if self._bounds:
            each_client = self._own_rows_read(Tables(self._setup, plan), order)
            binned_write = self._binned_write(plan, transfer.routed)
        else:
            each_client = order + self._read(transfer.union)
            binned_write = 0
        each_router = order + self._routed_write(transfer.union, transfer.vectors)
        # The first router reads the current rows, to add them to its total.
        first_router = self._read(transfer.union)
        return (
            self._masked_sum(masked=transfer.vectors, routed=transfer.routed)
            + self._clients * each_client
            + self._groups * each_router
            + first_router
            + binned_write
        )

    def _products(self, union_rows: int) -> int:
        """What one order of a write carries for `per_row`: a symbol for each row, or a digest."""
        if self._parameters.weighting != "per_row":
            return 0
        if self._bounds:
            return _PRODUCTS_DIGEST_BYTES
        cells = cells_for(self._setup, self._clients, union_rows)
        union = union_of(self._setup, self._plan(cells=cells))
        return union_rows * union.vectors.field.dtype.itemsize

    def _read(self, batch: Batch) -> int:
        """What one client gets from all readers, to decode these rows."""
        symbols = sum(
            planes * len(part.rows)
            for planes, part in zip(self._read_planes(batch), batch.parts, strict=True)
        )
        return self._parameters.readers * self._envelope + _SYMBOL_BYTES * symbols

    def _read_planes(self, batch: Batch) -> list[int]:
        """For each segment, the symbols that all readers together send of one row."""
        readers = self._parameters.readers
        return [
            sum(len(part.code.read_planes(position, readers)) for position in range(readers))
            for part in batch.parts
        ]

    def _own_rows_read(self, tables: Tables, order: int) -> int:
        """What one client sends and gets to read its own rows."""
        # A query that is not early is an exchange of its own, so the order comes twice.
        total = order if self._early_queries else 2 * order + _HEADER_BYTES
        total += self._read(tables.whole)
        total += (_QUERIES + self._dealers) * self._envelope

        # For `per_row`, each dealer sends a product for each bin, and for each row that is whole.
        product = _SYMBOL_BYTES if self._parameters.weighting == "per_row" else 0
        total += self._dealers * len(tables.whole.rows) * product

        planes = self._read_planes(tables.union)
        for segment in tables.binned:
            bins = tables.bins(segment)
            rows = tables.union.parts[segment].rows
            # A query has a bit for each of a row's bins.
            query = 0 if self._early_queries else HASHES * len(rows) // 8
            fetched = self._dealers * bins.count * (planes[segment] * _SYMBOL_BYTES + product)
            total += query + fetched
        return total

    def _binned_write(self, plan: Plan, routed: VectorFormat) -> int:
        """What the write of the binned tables adds to the masked sum, if all databases are up."""
        size = self._parameters.team_size
        teams = tuple(tuple(range(team * size, (team + 1) * size)) for team in range(_WRITERS))
        plan = replace(plan, dealers=teams[: self._dealer_teams])
        if _WRITERS * size <= self._parameters.N and writes.matrices_are_cheaper(self._setup, plan):
            plan = replace(plan, writers=teams)

        write = writes.write_of(plan)(Tables(self._setup, plan), plan)
        each_client = write.client_bytes
        for _, receivers in write.due(plan):
            each_client += self._envelope + (len(receivers) - 1) * self._receiver
        further_closers = size * (len(plan.closers) - len(plan.dealers))
        closing = routed.vector_bytes + self._envelope
        return self._clients * each_client + further_closers * closing

    def _routed_write(self, union: Batch, vectors: VectorFormat) -> int:
        """What one router sends: the tally to all databases, and a share to each."""
        symbols = sum(code.share_planes * len(rows) for code, rows in union.parts)
        share = _SYMBOL_BYTES * symbols + self._envelope
        tally = vectors.tally_bytes + self._envelope
        return tally + self._parameters.N * share

    def _masked_sum(self, masked: VectorFormat, routed: VectorFormat) -> int:
        """What every masked sum has, up to the point where the routers hold their totals."""
        parameters = self._parameters
        token = masked.token_bytes + self._envelope
        vector = masked.vector_bytes + self._envelope

        # An envelope for several databases is sent once, and names each of them. The pad goes to
        # all databases, and the answer to a team.
        receivers = parameters.N + parameters.team_size
        if parameters.A:
            # A client makes its own masks, and sends each team a token for each group.
            masks = self._dealer_teams * (self._groups * masked.token_bytes + self._envelope)
            receivers += self._dealers
        else:
            masks = self._dealer_teams * token
        answer_and_pad = vector + token
        each_client = masks + answer_and_pad + receivers * self._receiver

        group_sums = self._groups * parameters.team_size * vector
        # A dealer's closing is a whole vector for one router, and a token for each of the others.
        each_dealer = (self._groups - 1) * token + routed.vector_bytes + self._envelope
        return self._clients * each_client + group_sums + self._dealers * each_dealer

    def _plan(self, reading: Reading | None = None, **fields: Any) -> Plan:
        """A plan without databases, since no size depends on who does what."""
        return Plan(
            databases=(),
            dealers=(),
            group_teams=(),
            clients=self._clients,
            reading=reading,
            bounds=self._bounds,
            round=1,
            **fields,
        )
