"""What a database does with its store: it serves, stages, repairs and checks its shares."""

import hashlib
from functools import lru_cache, partial

import msgspec
import numpy as np
from msgspec.structs import replace

from flwr_fsl.coding.field import Symbols
from flwr_fsl.protocol.batch import (
    VERSION_DTYPE,
    Batch,
    Part,
    Rows,
    checksum,
    join,
    pack_versions,
    pieces,
)
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.extent import Extent
from flwr_fsl.protocol.growth import renumber
from flwr_fsl.protocol.messages import (
    Commit,
    EnvelopeKind,
    Help,
    Install,
    ProblemKind,
    Reading,
    Recalled,
    Setup,
    Stage,
)
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.protocol.roles.router import MARK_BYTES, parse_marked
from flwr_fsl.protocol.store import DamagedError, Shares, Store
from flwr_fsl.protocol.task_context import RefusalError, TaskContext, label
from flwr_fsl.protocol.vectors import unpadded_sum


class StoredShares:
    """One database's store, under the protocol's rules. Shares are (planes, rows) per segment."""

    def __init__(self, index: int, store: Store) -> None:
        self.index = index
        self.store = store

    def owner(self, setup: Setup) -> str:
        """All that the stored symbols depend on. This is part of the store's format."""
        return f"{setup.model}/{_code_digest(setup)}/{self.index}"

    def stage(
        self, context: TaskContext, batch: Batch, marks: dict[str, bytes], pads: Symbols
    ) -> Commit:
        """Put its share of the new rows beside the old ones, and return that write's name.

        The code is linear, so that share is the sum of the routers' shares, less the pads' share.
        `marks` has the mark of each router, and `pads` is a vector over the batch.
        """
        if context.head is None or context.tag.round != context.head.round + 1:
            raise ValueError("a write must follow the last commit")
        if context.tag.round <= self._newest_round():
            raise RefusalError(ProblemKind.FAILED, "it has already applied a write of this round")
        # A database that took writes without a growth could be given another in its place, and
        # would then help to put that one's rows over the trained ones.
        if not self.store.extent().holds(context.setup):
            raise RefusalError(ProblemKind.FAILED, "it holds the model at another size")
        by_router = _routers_shares(context, batch, marks)
        (pads_share,) = batch.encode(pads, noise=None, databases=[self.index])
        totals = []
        for segment, padding in enumerate(pads_share):
            routed = [share[segment] for share in by_router]
            totals.append(unpadded_sum(batch.field, routed, padding))
        versions = np.full(len(batch.rows), context.tag.round, np.uint32)

        # The name has the marks in it, so a commit never applies the shares of another routing.
        encoding = digest(sorted(marks.values()))[:MARK_BYTES].hex()
        commit = context.tag.commit(encoding)
        shares = self.for_store(batch, versions, totals)
        self.store.stage(self.owner(context.setup), commit, context.head, shares)
        return commit

    def commit_growth(self, setup: Setup) -> None:
        """Take the rows of this set-up's last growth, if all of them are staged."""
        extent = self.store.extent()
        self._change_extent(setup, extent, extent.committed(setup))

    def record_size(self, setup: Setup) -> None:
        """A store of an earlier release must learn its size, to tell it after a lost journal."""
        extent = self.store.extent()
        if extent.held is None:
            first_stage = Stage(growth=None, rows=setup.first_rows)
            self.store.set_extent(self.owner(setup), replace(extent, held=first_stage))

    def for_store(self, batch: Batch, versions: Rows, planes: list[Symbols]) -> list[Shares]:
        """A batch's share as a store takes it: one item for each segment that has rows."""
        extent = self.store.extent()
        ends = np.cumsum([len(part.rows) for part in batch.parts])
        by_segment = zip(batch.parts, np.split(versions, ends[:-1]), planes, strict=True)
        return [
            Shares(extent.slots_of(batch.setup, part.rows), own_versions, share)
            for part, own_versions, share in by_segment
            if len(part.rows)
        ]

    def check_current(self, context: TaskContext) -> None:
        """Refuse unless the store has every row, as of the request's last commit and growth."""
        is_whole = context.head is not None and self.store.status().whole == context.head
        if not (is_whole and self.store.extent().holds(context.setup)):
            raise RefusalError(ProblemKind.FAILED, "it is stale, and serves nothing until repaired")

    def _change_extent(self, setup: Setup, before: Extent, after: Extent) -> None:
        if after != before:
            self.store.set_extent(self.owner(setup), after)

    def _newest_round(self) -> int:
        """The round of the last write that it has applied."""
        applied = self.store.status().applied
        return applied.round if applied else 0

    def read_planes(self, context: TaskContext, reading: Reading) -> list[Symbols]:
        """Only those planes of its share that a read needs from its place among the readers."""
        batch, shares = self._read(context, reading)
        position = reading.readers.index(self.index)
        return [
            share[part.code.read_planes(position, len(reading.readers))]
            for part, share in zip(batch.parts, shares, strict=True)
        ]

    def help(self, context: TaskContext, order: Help) -> None:
        """Each carrier gets one symbol a block, which tells it only of the target's share."""
        for carrier, reading in order.pieces.items():
            batch, shares = self._read(context, reading)
            symbols = [
                part.code.repair_symbols(share, order.target)
                for part, share in zip(batch.parts, shares, strict=True)
            ]
            context.send(EnvelopeKind.HELP, [carrier], join(label(reading), *symbols))

    def _read(self, context: TaskContext, reading: Reading) -> tuple[Batch, list[Symbols]]:
        """Its whole share of some rows. Old shares would decode to garbage, so none leaves."""
        self.check_current(context)
        batch = Batch.unpack(context.setup, reading.rows)
        shares = [self._read_part(context.setup, part) for part in batch.parts]
        versions = np.concatenate([share.versions for share in shares])
        if checksum(versions) != reading.versions:
            raise DamagedError(batch.rows)
        return batch, [share.planes.astype(batch.field.dtype, copy=False) for share in shares]

    def _read_part(self, setup: Setup, part: Part) -> Shares:
        """The shares of one segment's rows. `DamagedError` names rows, and not their slots."""
        slots = self.store.extent().slots_of(setup, part.rows)
        try:
            return self.store.read(slots, part.code.share_planes)
        except DamagedError as error:
            raise DamagedError(part.rows[np.isin(slots, error.rows)]) from None

    def install(self, context: TaskContext, order: Install, attempts: Attempts) -> None:
        """Take first or repaired shares. A store never goes back to an earlier round."""
        if order.initial:
            self._check_first_sharing(order)
        else:
            self._check_repair(context, order)
        # A carrier's envelope is the only evidence that the helpers hold this commit.
        if not order.pieces:
            raise ValueError("there is nothing to install")
        attempts.check(context.tag)
        received = _received_pieces(context, order)
        extent = self._make_room(context.setup)
        shares = [share for piece in received for share in self.for_store(*piece)]
        owner = self.owner(context.setup)
        if order.initial:
            self.store.load(owner, shares, order.completes)
        else:
            self.store.install(owner, shares, order.completes)
        if order.completes:
            self._change_extent(context.setup, extent, replace(extent, held=context.setup.stage))
        attempts.join(context.tag)

    def _make_room(self, setup: Setup) -> Extent:
        """Give every row a slot, and return the extent that results."""
        extent = self.store.extent()
        if extent.holds(setup):
            return extent
        # The rows that come may overwrite those of a staged growth, which so stops counting.
        with_room = Extent(extent.with_slots_for(setup).slots, held=extent.held)
        self._change_extent(setup, extent, with_room)
        return with_room

    def _check_first_sharing(self, order: Install) -> None:
        if self._newest_round() > 0:
            raise RefusalError(ProblemKind.FAILED, "it will not replace a trained model")
        if order.completes and order.completes.round > 0:
            raise ValueError("the first sharing is round 0")

    def _check_repair(self, context: TaskContext, order: Install) -> None:
        if context.head is None or order.completes not in (None, context.head):
            raise ValueError("a repair leads to the last commit")
        if context.head.round < self._newest_round():
            raise RefusalError(ProblemKind.FAILED, "it holds a later round, and will not go back")

    def recall(self, context: TaskContext) -> None:
        """Vouch for a state of the model, but only if every row is sound and of that state."""
        whole = self.store.status().whole
        if whole is None:
            return
        # The coordinator knows neither the model's id nor its size, but the rest of its set-up
        # must fit.
        stored_owner = self.store.owner() or ""
        model = stored_owner.rsplit("/", maxsplit=2)[0]
        setup = self._as_held(replace(context.setup, model=model))
        self.store.status(self.owner(setup))
        versions = self.scan(setup)
        # A stale database has rows of later writes, and cannot vouch for any one state.
        if versions.max() <= whole.round:
            context.recalled = Recalled(model, whole, pack_versions(versions), setup.stage)

    def _as_held(self, setup: Setup) -> Setup:
        """The set-up at the stage that the store has."""
        held = self.store.extent().held
        if held is None or len(held.rows) != len(setup.segments):
            held = Stage(growth=None, rows=setup.first_rows)
        return setup.at(held)

    def scan(self, setup: Setup) -> Rows:
        """Check every row, and return their versions. `DamagedError` names all that are damaged.

        A store that has missed a growth checks those of the model's rows that it has.
        """
        held = self._as_held(setup).stage.rows
        common = tuple(map(min, held, setup.stage.rows))
        rows = renumber(np.arange(sum(common), dtype=np.uint32), common, setup.stage.rows)
        damaged = []
        versions = []
        for piece in pieces(setup, rows):
            for part in Batch(setup, piece).parts:
                try:
                    shares = self._read_part(setup, part)
                except DamagedError as error:
                    damaged.append(error.rows)
                else:
                    # A view of the versions would keep the piece's shares in memory.
                    versions.append(shares.versions.copy())
        if damaged:
            raise DamagedError(np.concatenate(damaged))
        return np.concatenate(versions)


@lru_cache(maxsize=16)
def _code_digest(setup: Setup) -> str:
    """A hash of all that decides how a row is coded. No growth changes it."""
    parameters = setup.parameters
    widths = [segment.width for segment in setup.segments]
    shape = list(zip(setup.first_rows, widths, strict=True))
    facts = [setup.prime, parameters.D, parameters.E, parameters.delta, shape]
    return hashlib.sha256(msgspec.json.encode(facts)).hexdigest()


def _routers_shares(
    context: TaskContext, batch: Batch, marks: dict[str, bytes]
) -> list[list[Symbols]]:
    """Each router's share, which must have the mark that the router sent to all databases."""
    parse = partial(parse_marked, batch.parse_share)
    shares = context.gather(EnvelopeKind.SHARE, marks, parse)
    for (router, mark), share in zip(marks.items(), shares, strict=True):
        if share.mark != mark:
            context.silent.add(router)
    if context.silent:
        raise RefusalError(ProblemKind.FAILED, "a router's share does not fit what it routed")
    return [share.value for share in shares]


def _received_pieces(
    context: TaskContext, order: Install
) -> list[tuple[Batch, Rows, list[Symbols]]]:
    """The batch, the versions and the share of each of an order's pieces, from its envelope."""
    kind = EnvelopeKind.LOAD if order.initial else EnvelopeKind.REPAIRED
    received = []
    for sender, piece in order.pieces.items():
        batch = Batch.unpack(context.setup, piece.rows)
        versions = np.frombuffer(piece.versions.data, VERSION_DTYPE)
        if len(versions) != len(batch.rows) or (order.initial and versions.any()):
            raise ValueError("every row needs its version")
        (planes,) = context.gather(kind, [sender], batch.parse_share)
        received.append((batch, versions, planes))
    return received
