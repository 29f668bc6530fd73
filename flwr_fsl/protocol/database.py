"""The database: it stores shares, sums a group's answers and opens the routers' messages."""

import hashlib

import msgspec
import numpy as np

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import dealer, tally
from flwr_fsl.protocol.batch import Batch, Rows, checksum, join, pack_rows, pieces
from flwr_fsl.protocol.desk import Attempts, Desk, RefusalError, check_plan, do_tasks, label
from flwr_fsl.protocol.messages import (
    Blob,
    Check,
    Close,
    Deal,
    Help,
    Install,
    Open,
    Opened,
    Order,
    Outcome,
    Phase,
    Problem,
    Reading,
    Recall,
    Recalled,
    Reply,
    Request,
    Serve,
    Setup,
    Step,
    Trouble,
    database_address,
)
from flwr_fsl.protocol.space import Space, Vector, batch_of
from flwr_fsl.protocol.store import DamagedError, Shares, Store, StoreError


class DatabaseState(msgspec.Struct):
    attempts: Attempts = msgspec.field(default_factory=Attempts)
    dealt: dict[Phase, dealer.Dealt] = {}


class Database:
    """One database. All that it remembers between requests is in `state` and `store`."""

    def __init__(self, index: int, store: Store, state: DatabaseState, random: Source) -> None:
        self.index, self.store, self.state, self.random = index, store, state, random

    def handle(self, request: Request) -> Reply:
        # Closing needs no share, so it does not wait for a store that is busy with the last write.
        # A recall comes from a coordinator that does not know the model's id.
        if all(isinstance(task.order, Close | Recall) for task in request.tasks):
            return Reply(self._do_all(request))
        try:
            status = self.store.status(self._owner(request.setup))
            if request.head and status.applied != request.head:
                self.store.commit(request.head)
            return Reply(self._do_all(request), self.store.status())
        except StoreError as error:
            return Reply(problem=Problem(Trouble.FAILED, str(error)))

    def _do_all(self, request: Request) -> tuple[Outcome, ...]:
        return do_tasks(database_address(self.index), request, self._do)

    def _owner(self, setup: Setup) -> str:
        """All that the stored symbols depend on. This is part of the store's format."""
        p = setup.parameters
        shape = [(segment.rows, segment.width) for segment in setup.segments]
        facts = msgspec.json.encode([setup.prime, p.D, p.E, p.delta, shape])
        return f"{setup.model}/{hashlib.sha256(facts).hexdigest()}/{self.index}"

    def _do(self, desk: Desk, order: Order) -> None:
        if isinstance(order, Deal | Close | Open):
            check_plan(order.plan, desk.parameters)
        try:
            match order:
                case Deal():
                    self._deal(desk, order)
                case Close():
                    self._close(desk, order)
                case Open():
                    self._open(desk, order)
                case Serve(reading, receivers):
                    self._serve(desk, reading, receivers)
                case Help():
                    self._help(desk, order)
                case Install():
                    self._install(desk, order)
                case Check(scan):
                    if scan and self.store.status().whole:
                        self._scan(desk.setup)
                case Recall():
                    self._recall(desk)
                case _:
                    raise ValueError("it is not a database's task")
        except DamagedError as error:
            desk.damaged = pack_rows(error.rows)
            raise RefusalError(Trouble.FAILED, str(error)) from None
        except StoreError as error:
            raise RefusalError(Trouble.FAILED, str(error)) from None

    def _deal(self, desk: Desk, order: Deal) -> None:
        self.state.attempts.check(desk.tag)
        plan, dealt = order.plan, dealer.Dealt(desk.tag)
        if plan.reading and self.index in plan.reading.asked:
            self._serve(desk, plan.reading, order.clients)
        if dealer.is_dealer(plan, self.index):
            dealer.deal(desk, order, dealt, self.random)
        self.state.attempts.join(desk.tag)
        self.state.dealt[desk.tag.phase] = dealt

    def _close(self, desk: Desk, order: Close) -> None:
        plan, dealt = order.plan, self.state.dealt.get(desk.tag.phase)
        clients = [client for group in order.groups for client in group]
        if dealt is None or dealt.tag != desk.tag:
            raise RefusalError(Trouble.FAILED, "it did not see this attempt dealt")
        if dealt.groups not in (None, order.groups):
            raise RefusalError(Trouble.FAILED, "it closed these masks for other clients")
        if len(set(clients)) < desk.parameters.min_clients:
            raise RefusalError(Trouble.FAILED, "a sum must cover at least min_clients clients")
        if (
            len(set(clients)) < len(clients)
            or len(order.groups) != len(plan.holders)
            or not all(group < len(order.groups) and order.groups[group] for group in order.routers)
        ):
            raise ValueError("the groups do not fit the plan")

        space = Space.of(desk.setup, desk.tag.phase, plan)
        if dealer.is_dealer(plan, self.index):
            dealer.close(desk, order, dealt, space)
        if held := [group for group in order.routers if self.index in plan.holders[group]]:
            pad = _pad(desk, space, clients)
            for group in held:
                total = space.sum(
                    [pad, *desk.gather(Step.ANSWER, order.groups[group], space.parse)]
                )
                desk.send(Step.SUM, [order.routers[group]], total.dump())
        dealt.groups = order.groups

    def _open(self, desk: Desk, order: Open) -> None:
        if not order.clients or not order.routers:
            raise ValueError("there is nothing to open")
        space = Space.of(desk.setup, desk.tag.phase, order.plan)
        pads = space.sum([_pad(desk, space, list(order.clients))] * len(order.routers))
        rows = products = Blob()
        if desk.tag.phase is Phase.WRITE:
            counts = self._stage(desk, order, space, pads)
        else:
            total = space.sum(desk.gather(Step.ROUTED, order.routers, space.parse))
            space.subtract_from(total, pads)
            counts, union = total.tally, np.flatnonzero(total.main != 0).astype(np.uint32)
            rows = pack_rows(union)
            if desk.parameters.weighting == "per_row":
                products = join(total.main[union])
        desk.opened = Opened(join(counts), rows, products)
        self.state.dealt.pop(desk.tag.phase, None)

    def _stage(self, desk: Desk, order: Open, space: Space, pads: Vector) -> Symbols:
        """Add the routers' shares, less the pads' share. Returns the summed tally."""
        batch = batch_of(desk.setup, order.plan)

        def parse(data: bytes) -> list[Symbols]:
            counts, rest = space.parse_tally(data)
            return [counts, *batch.parse_share(rest)]

        first, *others = desk.gather(Step.ROUTED, order.routers, parse)
        padding = [pads.tally, *batch.encode(pads.main, None, [self.index])[0]]
        totals = [array.copy() for array in first]
        for position, total in enumerate(totals):
            field = batch.field if position else tally.FIELD
            for other in others:
                field.add_to(total, other[position])
            field.subtract_from(total, padding[position])
        versions = np.full(len(batch.rows), desk.tag.round, np.uint32)
        shares = _shares(batch, versions, totals[1:])
        self.store.stage(self._owner(desk.setup), desk.tag.commit, desk.head, shares)
        return totals[0]

    def _serve(self, desk: Desk, reading: Reading, receivers: tuple[str, ...]) -> None:
        batch, shares = self._read(desk, reading)
        position, count = reading.readers.index(self.index), len(reading.readers)
        planes = [
            share[code.read_planes(position, count)]
            for (code, _), share in zip(batch.parts, shares, strict=True)
        ]
        desk.send(Step.READ, receivers, join(label(reading), *planes))

    def _help(self, desk: Desk, order: Help) -> None:
        for carrier, reading in order.pieces.items():
            batch, shares = self._read(desk, reading)
            symbols = [
                code.repair_symbols(share, order.target)
                for (code, _), share in zip(batch.parts, shares, strict=True)
            ]
            desk.send(Step.HELP, [carrier], join(label(reading), *symbols))

    def _read(self, desk: Desk, reading: Reading) -> tuple[Batch, list[Symbols]]:
        if desk.head is None or self.store.status().whole != desk.head:
            raise RefusalError(Trouble.FAILED, "it is stale, and serves nothing until repaired")
        batch = Batch.unpack(desk.setup, reading.rows)
        shares = [self.store.read(rows, code.share_planes) for code, rows in batch.parts]
        if checksum(np.concatenate([share.versions for share in shares])) != reading.versions:
            raise DamagedError(batch.rows)
        return batch, [share.planes.astype(batch.field.dtype, copy=False) for share in shares]

    def _install(self, desk: Desk, order: Install) -> None:
        whole = self.store.status().whole
        if order.initial and whole and whole.round > 0:
            raise RefusalError(Trouble.FAILED, "it will not replace a trained model")
        shares = []
        for sender, piece in order.pieces.items():
            batch = Batch.unpack(desk.setup, piece.rows)
            versions = np.frombuffer(piece.versions.data, "<u4")
            if len(versions) != len(batch.rows):
                raise ValueError("every row needs a version")
            step = Step.LOAD if order.initial else Step.REPAIRED
            shares += _shares(batch, versions, desk.gather(step, [sender], batch.parse_share)[0])
        self.store.install(self._owner(desk.setup), shares, order.completes)

    def _recall(self, desk: Desk) -> None:
        if whole := self.store.status().whole:
            model = (self.store.owner() or "").rsplit("/", 2)[0]
            self.store.status(self._owner(msgspec.structs.replace(desk.setup, model=model)))
            versions = self._scan(desk.setup)
            # A stale database has rows of later writes, and cannot vouch for any one state.
            if versions.max() <= whole.round:
                desk.recalled = Recalled(model, whole, pack_rows(versions))

    def _scan(self, setup: Setup) -> Rows:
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


def _pad(desk: Desk, space: Space, clients: list[str]) -> Vector:
    """R̂: every client in the sum contributes, so no client knows it."""
    tokens = desk.gather(Step.PAD, clients, space.parse_tokens)
    return space.expand(space.merge(token for (token,) in tokens))


def _shares(batch: Batch, versions: Rows, planes: list[Symbols]) -> list[Shares]:
    cuts = np.cumsum([len(part.rows) for part in batch.parts])[:-1]
    parts = zip(batch.parts, np.split(versions, cuts), planes, strict=True)
    return [Shares(part.rows, own, share) for part, own, share in parts if len(part.rows)]
