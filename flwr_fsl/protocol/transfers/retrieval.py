"""How a client reads its own rows from two dealers, neither of which learns which they are.

1. Each reading database encrypts its planes of the union for the dealers, under a fresh key that
   only the clients get. So a dealer holds no second share.
2. For each bin, a client sends one dealer a random subset of the bin, and the other the same
   subset with its own row flipped.
3. Each dealer returns the XOR of each subset. The XOR of the two replies is the client's row.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.bins import bin_count
from flwr_fsl.coding.decoder import UndecodableError
from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.hashing import HASHES
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream, Source, words_at
from flwr_fsl.protocol.batch import Rows, join
from flwr_fsl.protocol.messages import EnvelopeKind, Plan, database_address
from flwr_fsl.protocol.task_context import RefusalError, RowsRefusalError, TaskContext
from flwr_fsl.protocol.transfers.tables import Tables, all_dealers, dealer_number

_NONCE_BYTES = 8  # ties the two replies to one query


class Retrieval:
    def __init__(self, tables: Tables, plan: Plan) -> None:
        assert plan.reading
        if plan.reading.gaps:
            raise ValueError("own rows are read from D + 2A databases")
        self._tables, self._plan, self._readers = tables, plan, plan.reading.readers
        count = len(self._readers)
        # How many planes each reader sends of each segment.
        self._planes = [
            [len(code.read_planes(position, count)) for code, _ in tables.union.parts]
            for position in range(count)
        ]

    def serve(
        self, context: TaskContext, planes: list[Symbols], clients: Sequence[str], random: Source
    ) -> None:
        key, binned = random.seed(), self._tables.binned
        ciphers = [
            planes[s].T ^ words_at(key, s, np.arange(planes[s].shape[1]), len(planes[s]))
            for s in binned
        ]
        context.send(
            EnvelopeKind.KEY,
            clients,
            join(key, *(p for s, p in enumerate(planes) if s not in binned)),
        )
        context.send_to_databases(EnvelopeKind.CIPHER, all_dealers(self._plan), join(*ciphers))

    def query(self, context: TaskContext, rows: Rows, random: Source) -> None:
        seed, nonce = random.seed(), random.seed()[:_NONCE_BYTES]
        subsets, matched = self._subsets(seed), self._tables.match(rows)
        for subset, (_, slots) in zip(self._split(subsets), matched.values(), strict=True):
            np.bitwise_xor.at(subset, slots >> 3, (1 << (slots & 7)).astype(np.uint8))
        context.send_to_databases(EnvelopeKind.QUERY, self._plan.dealers[0], join(nonce, seed))
        context.send_to_databases(EnvelopeKind.QUERY, self._plan.dealers[1], join(nonce, subsets))

    def fetch(self, context: TaskContext, clients: Sequence[str], liars: Sequence[int]) -> None:
        from flwr_fsl.coding.subset_sums import xor_subsets

        if len(liars) > context.parameters.A:
            raise ValueError("at most A readers may be passed over")
        ciphers = [
            [np.zeros(shape, np.uint32) for shape in self._cipher_shapes(position)]
            if reader in liars
            else context.gather(
                EnvelopeKind.CIPHER,
                [database_address(reader)],
                partial(self._parse_cipher, position),
            )[0]
            for position, reader in enumerate(self._readers)
        ]
        first = dealer_number(self._plan, context.address) == 0
        queries = context.gather(EnvelopeKind.QUERY, clients, partial(self._parse_query, first))
        subsets = self._split(np.stack([subset for _, subset in queries]))
        sums = [
            xor_subsets(np.hstack(rows), self._tables.bins(segment), np.ascontiguousarray(own))
            for segment, own, *rows in zip(self._tables.binned, subsets, *ciphers, strict=True)
        ]
        for number, (client, (nonce, _)) in enumerate(zip(clients, queries, strict=True)):
            context.send(
                EnvelopeKind.FETCHED, [client], join(nonce, *(part[number] for part in sums))
            )

    def read(self, context: TaskContext, rows: Rows) -> list[Symbols]:
        """Decode the client's rows, and name no reader.

        A reader that spoils one row is corrected only by the clients that need that row. If they
        named it, or failed, it would learn whose row that is.
        """
        (nonce, first), (other, second) = (
            context.majority(EnvelopeKind.FETCHED, team, self._parse_fetched)
            for team in self._plan.dealers
        )
        if nonce != other:
            raise ValueError("the dealers answered different queries")
        union, matched = self._tables.union, self._tables.match(rows)
        fetched = {
            s: np.hsplit(
                (left ^ right)[matched[s][0]], np.cumsum([p[s] for p in self._planes])[:-1]
            )
            for s, left, right in zip(self._tables.binned, first, second, strict=True)
        }
        bodies, positions = context.received(EnvelopeKind.KEY, self._readers), union.positions(rows)
        answers: list[list[Symbols] | None] = [None] * len(self._readers)
        for position, reader in enumerate(self._readers):
            with suppress(KeyError, ValueError):
                key, rest = bodies[reader][:SEED_BYTES], memoryview(bodies[reader])[SEED_BYTES:]
                whole, counts = (
                    self._tables.whole.parse(rest, self._planes[position]),
                    self._planes[position],
                )
                answers[position] = [
                    # Whatever a liar has made of a row, it becomes some symbols.
                    ((fetched[s][position] ^ words_at(key, s, at, counts[s])) % union.field.prime).T
                    if s in fetched
                    else whole[s][:, at]
                    for s, at in enumerate(positions)
                ]
        problem = context.no_decision(EnvelopeKind.KEY, self._readers).problem
        if sum(answer is None for answer in answers) > context.parameters.A:
            raise RefusalError(problem.kind, problem.text)
        decoders = [code.reader(self._readers) for code, _ in union.parts]
        try:
            return union.decode(decoders, answers)[0]
        except UndecodableError:
            raise RowsRefusalError(problem.kind, problem.text) from None

    @cached_property
    def _subset_bytes(self) -> list[int]:
        return [
            -(-HASHES * len(self._tables.union.parts[s].rows) // 8) for s in self._tables.binned
        ]

    def _subsets(self, seed: bytes) -> NDArray[np.uint8]:
        """A uniform bit for every slot of every binned segment."""
        bits = np.empty(sum(self._subset_bytes), np.uint8)
        Keystream(seed).fill(bits.data)
        return bits

    def _split(self, bits: NDArray[np.uint8]) -> list[NDArray[np.uint8]]:
        return [bits[..., a:b] for a, b in pairwise(accumulate(self._subset_bytes, initial=0))]

    def _parse_query(self, seeded: bool, data: bytes) -> tuple[bytes, NDArray[np.uint8]]:
        nonce, query = data[:_NONCE_BYTES], data[_NONCE_BYTES:]
        if len(data) != _NONCE_BYTES + (SEED_BYTES if seeded else sum(self._subset_bytes)):
            raise ValueError("the query has the wrong length")
        return nonce, self._subsets(query) if seeded else np.frombuffer(query, np.uint8)

    def _parse_cipher(self, position: int, data: bytes) -> list[NDArray[np.uint32]]:
        return _words(data, self._cipher_shapes(position))

    def _cipher_shapes(self, position: int) -> list[tuple[int, int]]:
        parts, planes = self._tables.union.parts, self._planes[position]
        return [(len(parts[s].rows), planes[s]) for s in self._tables.binned]

    def _parse_fetched(self, data: bytes) -> tuple[bytes, list[NDArray[np.uint32]]]:
        shapes = [
            (bin_count(self._plan.bounds[s]), sum(p[s] for p in self._planes))
            for s in self._tables.binned
        ]
        return data[:_NONCE_BYTES], _words(memoryview(data)[_NONCE_BYTES:], shapes)


def _words(data: bytes | memoryview, shapes: list[tuple[int, int]]) -> list[NDArray[np.uint32]]:
    cuts = list(accumulate((rows * words for rows, words in shapes), initial=0))
    if len(data) != 4 * cuts[-1]:
        raise ValueError(f"expected {4 * cuts[-1]} bytes, got {len(data)}")
    words = np.frombuffer(data, "<u4")
    return [words[a:b].reshape(shape) for (a, b), shape in zip(pairwise(cuts), shapes, strict=True)]
