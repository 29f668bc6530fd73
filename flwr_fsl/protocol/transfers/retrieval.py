"""How a client reads its own rows from two dealers, neither of which learns which they are.

1. Each reading database encrypts its planes of the union for the dealers, under a fresh key that
   only the clients get. So a dealer holds no second share.
2. For each bin, a client sends one dealer a random subset of the bin, and the other the same
   subset with its own row flipped.
3. Each dealer returns the XOR of each subset.
4. The XOR of the two replies is the ciphertext of the client's row, which it decrypts and decodes.

Step 2 may come before step 1, as `early_query` explains. For `per_row`, the dealers give
each row one more word, which `row_products` explains.

A *word* is an encrypted symbol, of 32 bits. A subset is a bit for each slot of a bin.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.decoder import UndecodableError
from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.hashing import HASHES
from flwr_fsl.coding.randomness import SEED_BYTES, Source, words_at
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.messages import Blob, EnvelopeKind, Plan, database_address
from flwr_fsl.protocol.task_context import RefusalError, RowsRefusalError, TaskContext
from flwr_fsl.protocol.transfers import row_products
from flwr_fsl.protocol.transfers.early_query import NONCE_BYTES, Narrowing
from flwr_fsl.protocol.transfers.tables import (
    Bits,
    Tables,
    all_dealers,
    dealer_number,
    draw_subsets,
)

Words: TypeAlias = NDArray[np.uint32]

_WORD = np.dtype("<u4")


class _Query(NamedTuple):
    nonce: bytes
    subsets: Bits  # of all binned tables, end to end


class _Fetched(NamedTuple):
    nonce: bytes
    sums: list[Words]  # for each binned table: (bins, all readers' words of a row and its product)
    whole_products: Words  # for `per_row`, those of the rows that travel whole: (rows,)


class Retrieval:
    """The read of the binned tables. `serve`, `query`, `fetch` and `read` are the four steps."""

    def __init__(self, tables: Tables, plan: Plan) -> None:
        assert plan.reading
        if plan.reading.gaps:
            raise ValueError("own rows are read from D + 2A databases")
        self._tables = tables
        self._plan = plan
        self._readers = plan.reading.readers
        # For each reader in turn, this says how many planes of each segment it sends.
        self._counts = tables.union.read_counts(len(self._readers))
        self._has_products = plan.weights.products_digest is not None

    def serve(
        self, context: TaskContext, planes: list[Symbols], clients: Sequence[str], random: Source
    ) -> None:
        """A reader sends its planes, which are (planes, rows) per segment.

        No piece of keystream may serve twice, or a dealer would see the XOR of two shares.
        """
        key = random.seed()
        ciphers = []
        whole = []
        for segment, own in enumerate(planes):
            if segment in self._tables.binned:
                count, rows = own.shape
                ciphers.append(own.T ^ words_at(key, segment, np.arange(rows), count))
            else:
                whole.append(own)
        context.send(EnvelopeKind.KEY, clients, join(key, *whole))
        context.send_to_databases(EnvelopeKind.CIPHER, all_dealers(self._plan), join(*ciphers))

    def query(self, context: TaskContext, rows: Rows, random: Source) -> None:
        """A client asks for its rows. Each dealer's subsets are uniform, whatever the rows are."""
        if self._plan.early_queries:
            raise ValueError("the plan's queries have come with the union")
        subset_seed = random.seed()
        nonce = random.seed()[:NONCE_BYTES]
        flipped = self._subsets(subset_seed)
        matchings = self._tables.match(rows).values()
        for subsets, matching in zip(self._by_table(flipped), matchings, strict=True):
            byte, bit = np.divmod(matching.slots, 8)
            np.bitwise_xor.at(subsets, byte, (1 << bit).astype(np.uint8))
        # The first dealer's subsets are unchanged, so their seed can stand for them.
        first, second = self._plan.dealers
        context.send_to_databases(EnvelopeKind.QUERY, first, join(nonce, subset_seed))
        context.send_to_databases(EnvelopeKind.QUERY, second, join(nonce, flipped))

    def fetch(
        self,
        context: TaskContext,
        clients: Sequence[str],
        liars: Sequence[int],
        products: Blob | None = None,
    ) -> None:
        """A dealer sends each client the XOR of each of its subsets."""
        # Only dealers need the compiled kernels, which are slow to import.
        from flwr_fsl.coding.subset_sums import xor_subsets

        ciphers = self._ciphers(context, liars)
        whole_products = []
        if self._has_products:
            columns = row_products.by_segment(products, self._plan.weights, self._tables.union)
            ciphers.append([columns[segment][:, None] for segment in self._tables.binned])
            whole_products = [columns[segment] for segment in self._whole_segments]
        queries = context.gather(EnvelopeKind.QUERY, clients, self._query_parser(context))
        subsets = self._by_table(np.stack([query.subsets for query in queries]))

        # Each table's sums are (clients, bins, all readers' words of a row).
        sums = []
        for table, segment in enumerate(self._tables.binned):
            words = np.hstack([cipher[table] for cipher in ciphers])
            bits = np.ascontiguousarray(subsets[table])
            sums.append(xor_subsets(words, self._tables.bins(segment), bits))
        for number, (client, query) in enumerate(zip(clients, queries, strict=True)):
            own = [of_table[number] for of_table in sums]
            context.send(EnvelopeKind.FETCHED, [client], join(query.nonce, *own, *whole_products))

    def read(self, context: TaskContext, rows: Rows) -> list[Symbols]:
        """A client decodes its rows, as (width, rows) per segment, and names no reader.

        A reader that spoils one row is corrected only by the clients that need that row. If they
        named it, or failed, it would learn whose row that is.
        """
        union = self._tables.union
        ciphers = self._own_ciphers(context, rows)
        positions = union.positions(rows)
        keys = context.received(EnvelopeKind.KEY, self._readers)
        answers: list[list[Symbols] | None] = [None] * len(self._readers)
        for position, reader in enumerate(self._readers):
            if reader in keys:
                with suppress(ValueError):
                    answers[position] = self._decrypt(position, keys[reader], ciphers, positions)

        problem = context.no_decision(EnvelopeKind.KEY, self._readers).problem
        unusable = [answer for answer in answers if answer is None]
        if len(unusable) > context.parameters.A:
            # This refusal is the same whatever the client's rows are. The next one is not.
            raise RefusalError(problem.kind, problem.text)
        decoders = [part.code.reader(self._readers) for part in union.parts]
        try:
            planes, _ = union.decode(decoders, answers)
        except UndecodableError:
            raise RowsRefusalError(problem.kind, problem.text) from None
        return planes

    def check_answered(self, context: TaskContext, nonce: Blob | None) -> None:
        """A client refuses the replies to any early query but this, which may be for other rows."""
        first, _ = self._replies(context)
        if nonce is None or first.nonce != nonce.data:
            raise ValueError("the dealers answered another query than its newest")

    @property
    def fetched_bytes(self) -> int:
        """About how much all dealers together send one client."""
        words = sum(
            self._tables.bin_count(segment) * counts[segment]
            for segment in self._tables.binned
            for counts in self._counts
        )
        return len(all_dealers(self._plan)) * words * _WORD.itemsize

    def products(self, context: TaskContext, rows: Rows) -> Words:
        """A client's products for `per_row`: (rows,)."""
        first, second = self._replies(context)
        matchings = self._tables.match(rows)
        by_segment = {}
        for table, segment in enumerate(self._tables.binned):
            by_bin = first.sums[table][:, -1] ^ second.sums[table][:, -1]
            by_segment[segment] = by_bin[matchings[segment].bins]
        whole_rows = self._tables.whole.rows
        own_rows = self._tables.union.split(rows)
        for segment in self._whole_segments:
            by_segment[segment] = first.whole_products[whole_rows.searchsorted(own_rows[segment])]
        return np.concatenate([by_segment[segment] for segment in sorted(by_segment)])

    def _replies(self, context: TaskContext) -> tuple[_Fetched, _Fetched]:
        """What the two dealers have sent a client."""
        first, second = (
            context.majority(EnvelopeKind.FETCHED, team, self._parse_fetched)
            for team in self._plan.dealers
        )
        if first.nonce != second.nonce:
            raise ValueError("the dealers answered different queries")
        return first, second

    def _ciphers(self, context: TaskContext, liars: Sequence[int]) -> list[list[Words]]:
        """What a dealer has of each reader in turn: (rows, words) for each binned table."""
        if len(liars) > context.parameters.A:
            raise ValueError("at most A readers may be passed over")
        parts = self._tables.union.parts
        ciphers = []
        for reader, counts in zip(self._readers, self._counts, strict=True):
            shapes = [
                (len(parts[segment].rows), counts[segment]) for segment in self._tables.binned
            ]
            if reader in liars:
                ciphers.append([np.zeros(shape, np.uint32) for shape in shapes])
            else:
                parse = partial(_parse_words, shapes)
                ciphers += context.gather(EnvelopeKind.CIPHER, [database_address(reader)], parse)
        return ciphers

    def _own_ciphers(self, context: TaskContext, rows: Rows) -> dict[int, list[Words]]:
        """By binned segment, each reader's ciphertext of a client's rows: (rows, words)."""
        first, second = self._replies(context)
        matchings = self._tables.match(rows)
        ciphers = {}
        for table, segment in enumerate(self._tables.binned):
            by_bin = first.sums[table] ^ second.sums[table]
            words = by_bin[matchings[segment].bins]
            cuts = accumulate((counts[segment] for counts in self._counts), initial=0)
            ciphers[segment] = [words[:, start:stop] for start, stop in pairwise(cuts)]
        return ciphers

    def _decrypt(
        self,
        position: int,
        body: bytes,
        ciphers: dict[int, list[Words]],
        positions: list[NDArray[np.intp]],
    ) -> list[Symbols]:
        """One reader's planes of a client's rows: (planes, rows) per segment.

        `position` is the reader's among the readers, `body` its KEY, and `positions` has the rows'
        places in each segment of the union.
        """
        counts = self._counts[position]
        key = body[:SEED_BYTES]
        whole = self._tables.whole.parse(memoryview(body)[SEED_BYTES:], counts)
        planes = []
        for segment, places in enumerate(positions):
            if segment in ciphers:
                words = ciphers[segment][position] ^ words_at(key, segment, places, counts[segment])
                # A liar's word may be no symbol. It is made one, so that the client does not fail.
                planes.append((words % self._tables.union.field.prime).T)
            else:
                planes.append(whole[segment][:, places])
        return planes

    @property
    def _whole_segments(self) -> list[int]:
        segments = range(len(self._tables.union.parts))
        return [segment for segment in segments if segment not in self._tables.binned]

    @cached_property
    def _subset_bytes(self) -> list[int]:
        """For each binned table, the bytes that give each of its slots a bit."""
        parts = self._tables.union.parts
        return [math.ceil(HASHES * len(parts[segment].rows) / 8) for segment in self._tables.binned]

    def _subsets(self, seed: bytes) -> Bits:
        """A uniform bit for every slot of every binned table."""
        return draw_subsets(seed, sum(self._subset_bytes))

    def _by_table(self, bits: Bits) -> list[Bits]:
        """Views of each binned table's part of the last axis."""
        cuts = accumulate(self._subset_bytes, initial=0)
        return [bits[..., start:stop] for start, stop in pairwise(cuts)]

    def _query_parser(self, context: TaskContext) -> Callable[[bytes], _Query]:
        """How this dealer reads a query. The first dealer gets only the seed of its subsets."""
        seeded = dealer_number(self._plan, context.address) == 0
        parse_subsets = self._parse_subsets
        if self._plan.early_queries:
            parse_subsets = Narrowing(context.setup, self._plan, self._tables).subsets

        def parse(data: bytes) -> _Query:
            return _Query(data[:NONCE_BYTES], parse_subsets(data[NONCE_BYTES:], seeded=seeded))

        return parse

    def _parse_subsets(self, data: bytes, *, seeded: bool) -> Bits:
        if len(data) != (SEED_BYTES if seeded else sum(self._subset_bytes)):
            raise ValueError("the query has the wrong length")
        return self._subsets(data) if seeded else np.frombuffer(data, np.uint8)

    @cached_property
    def _fetched_shapes(self) -> list[tuple[int, int]]:
        """The shapes of the arrays in a dealer's reply, as `_Fetched` lists them."""
        shapes = []
        for segment in self._tables.binned:
            words = sum(counts[segment] for counts in self._counts)
            if self._has_products:
                words += 1
            shapes.append((self._tables.bin_count(segment), words))
        whole_rows = len(self._tables.whole.rows) if self._has_products else 0
        shapes.append((whole_rows, 1))
        return shapes

    def _parse_fetched(self, data: bytes) -> _Fetched:
        *sums, whole_products = _parse_words(self._fetched_shapes, memoryview(data)[NONCE_BYTES:])
        return _Fetched(data[:NONCE_BYTES], sums, whole_products.ravel())


def _parse_words(shapes: list[tuple[int, int]], data: bytes | memoryview) -> list[Words]:
    """Bytes as arrays of these shapes, which lie end to end."""
    cuts = list(accumulate((math.prod(shape) for shape in shapes), initial=0))
    size = cuts[-1] * _WORD.itemsize
    if len(data) != size:
        raise ValueError(f"expected {size} bytes, got {len(data)}")
    words = np.frombuffer(data, _WORD)
    return [
        words[start:stop].reshape(shape)
        for (start, stop), shape in zip(pairwise(cuts), shapes, strict=True)
    ]
