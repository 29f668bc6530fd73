"""What a database does with its store: it serves, stages, repairs and checks its shares."""

import hashlib
from functools import lru_cache, partial

import msgspec
import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.protocol.batch import Batch, Rows, checksum, join, pack_versions, pieces
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.messages import (
    Commit,
    EnvelopeKind,
    Help,
    Install,
    ProblemKind,
    Reading,
    Recalled,
    Setup,
)
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.protocol.roles.router import MARK_BYTES, parse_marked
from flwr_fsl.protocol.store import DamagedError, Shares, Store
from flwr_fsl.protocol.task_context import RefusalError, TaskContext, label
from flwr_fsl.protocol.vectors import unpadded_sum


class StoredShares:
    def __init__(self, index: int, store: Store) -> None:
        self.index, self.store = index, store

    def owner(self, setup: Setup) -> str:
        """All that the stored symbols depend on. This is part of the store's format."""
        return f"{setup.model}/{_code_digest(setup)}/{self.index}"

    def stage(
        self, context: TaskContext, batch: Batch, marks: dict[str, bytes], pads: Symbols
    ) -> Commit:
        """Add the routers' shares, less the pads' share."""
        if context.head is None or context.tag.round != context.head.round + 1:
            raise ValueError("a write must follow the last commit")
        if context.tag.round <= self._newest_round():
            raise RefusalError(ProblemKind.FAILED, "it has already applied a write of this round")
        marked = context.gather(EnvelopeKind.SHARE, marks, partial(parse_marked, batch.parse_share))
        context.silent = {r for r, (_, mark) in zip(marks, marked, strict=True) if mark != marks[r]}
        if context.silent:
            raise RefusalError(ProblemKind.FAILED, "a router's share does not fit what it routed")
        routed = zip(*(share for share, _ in marked), strict=True)
        (padding,) = batch.encode(pads, None, [self.index])
        totals = [unpadded_sum(batch.field, *pair) for pair in zip(routed, padding, strict=True)]
        shares = _shares(batch, np.full(len(batch.rows), context.tag.round, np.uint32), totals)
        commit = context.tag.commit(digest(sorted(marks.values()))[:MARK_BYTES].hex())
        self.store.stage(self.owner(context.setup), commit, context.head, shares)
        return commit

    def _newest_round(self) -> int:
        applied = self.store.status().applied
        return applied.round if applied else 0

    def read_planes(self, context: TaskContext, reading: Reading) -> list[Symbols]:
        batch, shares = self._read(context, reading)
        position, count = reading.readers.index(self.index), len(reading.readers)
        return [
            share[code.read_planes(position, count)]
            for (code, _), share in zip(batch.parts, shares, strict=True)
        ]

    def help(self, context: TaskContext, order: Help) -> None:
        for carrier, reading in order.pieces.items():
            batch, shares = self._read(context, reading)
            symbols = [
                code.repair_symbols(share, order.target)
                for (code, _), share in zip(batch.parts, shares, strict=True)
            ]
            context.send(EnvelopeKind.HELP, [carrier], join(label(reading), *symbols))

    def _read(self, context: TaskContext, reading: Reading) -> tuple[Batch, list[Symbols]]:
        if context.head is None or self.store.status().whole != context.head:
            raise RefusalError(ProblemKind.FAILED, "it is stale, and serves nothing until repaired")
        batch = Batch.unpack(context.setup, reading.rows)
        shares = [self.store.read(rows, code.share_planes) for code, rows in batch.parts]
        if checksum(np.concatenate([share.versions for share in shares])) != reading.versions:
            raise DamagedError(batch.rows)
        return batch, [share.planes.astype(batch.field.dtype, copy=False) for share in shares]

    def install(self, context: TaskContext, order: Install, attempts: Attempts) -> None:
        """Take first or repaired shares. A store never goes back to an earlier round."""
        if order.initial:
            if self._newest_round():
                raise RefusalError(ProblemKind.FAILED, "it will not replace a trained model")
            if order.completes and order.completes.round:
                raise ValueError("the first sharing is round 0")
        elif context.head is None or order.completes not in (None, context.head):
            raise ValueError("a repair leads to the last commit")
        elif context.head.round < self._newest_round():
            raise RefusalError(ProblemKind.FAILED, "it holds a later round, and will not go back")
        # A carrier's envelope is the only evidence that the helpers hold this commit.
        if not order.pieces:
            raise ValueError("there is nothing to install")
        attempts.check(context.tag)
        shares = []
        for sender, piece in order.pieces.items():
            batch = Batch.unpack(context.setup, piece.rows)
            versions = np.frombuffer(piece.versions.data, "<u4")
            if len(versions) != len(batch.rows) or (order.initial and versions.any()):
                raise ValueError("every row needs its version")
            step = EnvelopeKind.LOAD if order.initial else EnvelopeKind.REPAIRED
            shares += _shares(batch, versions, context.gather(step, [sender], batch.parse_share)[0])
        put = self.store.load if order.initial else self.store.install
        put(self.owner(context.setup), shares, order.completes)
        attempts.join(context.tag)

    def recall(self, context: TaskContext) -> None:
        if whole := self.store.status().whole:
            model = (self.store.owner() or "").rsplit("/", 2)[0]
            self.store.status(self.owner(msgspec.structs.replace(context.setup, model=model)))
            versions = self.scan(context.setup)
            # A stale database has rows of later writes, and cannot vouch for any one state.
            if versions.max() <= whole.round:
                context.recalled = Recalled(model, whole, pack_versions(versions))

    def scan(self, setup: Setup) -> Rows:
        """Check every row. Returns their versions."""
        damaged, versions = [], []
        for piece in pieces(setup):
            for code, rows in Batch(setup, piece).parts:
                try:
                    versions.append(self.store.read(rows, code.share_planes).versions.copy())
                except DamagedError as error:
                    damaged.append(error.rows)
        if damaged:
            raise DamagedError(np.concatenate(damaged))
        return np.concatenate(versions)


@lru_cache(maxsize=16)
def _code_digest(setup: Setup) -> str:
    p, shape = setup.parameters, [(segment.rows, segment.width) for segment in setup.segments]
    return hashlib.sha256(msgspec.json.encode([setup.prime, p.D, p.E, p.delta, shape])).hexdigest()


def _shares(batch: Batch, versions: Rows, planes: list[Symbols]) -> list[Shares]:
    cuts = np.cumsum([len(part.rows) for part in batch.parts])[:-1]
    parts = zip(batch.parts, np.split(versions, cuts), planes, strict=True)
    return [Shares(part.rows, own, share) for part, own, share in parts if len(part.rows)]
