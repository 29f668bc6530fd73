"""The database: it stores shares, sums a group's answers and opens the routers' messages."""

import hashlib
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import TypeVar

import msgspec
import numpy as np

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import dealer, tally
from flwr_fsl.protocol.attempts import Attempts
from flwr_fsl.protocol.batch import Batch, Rows, checksum, join, pack_rows, pieces
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.desk import Desk, RefusalError, check_plan, do_tasks, label
from flwr_fsl.protocol.messages import (
    Blob,
    Check,
    Close,
    Cohort,
    Commit,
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
from flwr_fsl.protocol.router import MARK_BYTES
from flwr_fsl.protocol.space import Space, Vector, batch_of
from flwr_fsl.protocol.store import DamagedError, Shares, Store, StoreError
from flwr_fsl.protocol.weighting import WEIGHTINGS

T = TypeVar("T")


class DatabaseState(msgspec.Struct):
    attempts: Attempts = msgspec.field(default_factory=Attempts)
    dealt: dict[Phase, dealer.Dealt] = {}


class Database:
    """One database. All that it remembers between requests is in `state` and `store`."""

    def __init__(self, index: int, store: Store, state: DatabaseState, random: Source) -> None:
        self.index, self.store, self.state, self.random = index, store, state, random

    def handle(self, request: Request) -> Reply:
        self._forget_masks(request.head.round if request.head else 0)
        # Closing needs no share, so it does not wait for a store that is busy with the last write.
        # A recall comes from a coordinator that does not know the model's id.
        if all(isinstance(task.order, Close | Recall) for task in request.tasks):
            return Reply(self._do_all(request))
        try:
            status = self.store.status(self._owner(request.setup))
            if request.head and status.applied != request.head:
                self.store.commit(request.head)
                status = self.store.status()
            outcomes = self._do_all(request)
            # A task may have repaired the store, or found it damaged and set it aside.
            changed = any(o.problem for o in outcomes) or any(
                isinstance(task.order, Install) for task in request.tasks
            )
            return Reply(outcomes, self.store.status() if changed else status)
        except StoreError as error:
            return Reply(problem=Problem(Trouble.FAILED, str(error)))

    def _forget_masks(self, committed: int) -> None:
        """Until its round is over, a sum may need closing again for a new router."""
        self.state.dealt = {
            phase: dealt
            for phase, dealt in self.state.dealt.items()
            if dealt.tag.round + (phase is Phase.EVALUATE) > committed
        }

    def _do_all(self, request: Request) -> tuple[Outcome, ...]:
        return do_tasks(database_address(self.index), request, self._do)

    def _owner(self, setup: Setup) -> str:
        """All that the stored symbols depend on. This is part of the store's format."""
        return f"{setup.model}/{_code_digest(setup)}/{self.index}"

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
        plan, dealt = order.plan, dealer.Dealt(desk.tag, Blob(digest(order.plan)))
        if plan.reading and self.index in plan.reading.asked:
            self._serve(desk, plan.reading, order.clients)
        if dealer.is_dealer(plan, self.index):
            dealer.deal(desk, order, dealt, self.random)
        self.state.attempts.join(desk.tag)
        self.state.dealt[desk.tag.phase] = dealt

    def _close(self, desk: Desk, order: Close) -> None:
        plan, dealt = order.plan, self.state.dealt.get(desk.tag.phase)
        if dealt is None or (dealt.tag, dealt.plan.data) != (desk.tag, digest(plan)):
            raise RefusalError(Trouble.FAILED, "it did not see this attempt dealt")
        clients, cohort = _members(desk, order), Cohort.of(order.groups)
        self.state.attempts.check_closing(desk.tag, cohort)
        if any(dealt.routers.get(router, g) != g for g, router in order.routers.items()):
            raise ValueError("nobody may route two groups")

        # Every database checks the pad now, while a client can still be left out at no cost.
        space = Space.of(desk.setup, desk.tag.phase, plan)
        pad = _pad(desk, space, clients)
        if dealer.is_dealer(plan, self.index):
            dealer.close(desk, order, dealt, space)
        for group in (group for group in order.routers if self.index in plan.holders[group]):
            total = space.sum([pad, *desk.gather(Step.ANSWER, order.groups[group], space.parse)])
            desk.send(Step.SUM, [order.routers[group]], total.dump())
        self.state.attempts.close(desk.tag, cohort)
        dealt.routers |= {router: group for group, router in order.routers.items()}

    def _open(self, desk: Desk, order: Open) -> None:
        clients, routers = _members(desk, order), list(order.routers.values())
        if sorted(order.routers) != list(Cohort.of(order.groups).groups):
            raise ValueError("every group needs its router")
        space = Space.of(desk.setup, desk.tag.phase, order.plan)
        pads = space.sum([_pad(desk, space, clients)] * len(routers))
        rows, products, staged = Blob(), Blob(), None
        if desk.tag.phase is Phase.WRITE:
            routed = desk.gather(Step.ROUTED, routers, partial(_marked, space.parse_tally))
            counts = _total(tally.FIELD, [part for part, _ in routed], pads.tally)
            # A client whose example count has changed has spoilt this write with noise.
            if not counts[tally.UNCOUNTED]:
                marks = {router: mark for router, (_, mark) in zip(routers, routed, strict=True)}
                staged = self._stage(desk, batch_of(desk.setup, order.plan), marks, pads.main)
        else:
            total = space.sum(desk.gather(Step.ROUTED, routers, space.parse))
            space.subtract_from(total, pads)
            counts, union = total.tally, np.flatnonzero(total.main != 0).astype(np.uint32)
            rows = pack_rows(union)
            if WEIGHTINGS[desk.parameters.weighting].counts_rows:
                products = join(total.main[union])
        desk.opened = Opened(join(counts), rows, products, staged)

    def _stage(self, desk: Desk, batch: Batch, marks: dict[str, bytes], pads: Symbols) -> Commit:
        """Add the routers' shares, less the pads' share."""
        if desk.head is None or desk.tag.round != desk.head.round + 1:
            raise ValueError("a write must follow the last commit")
        if desk.tag.round <= self._newest_round():
            raise RefusalError(Trouble.FAILED, "it has already applied a write of this round")
        marked = desk.gather(Step.SHARE, marks, partial(_marked, batch.parse_share))
        desk.silent = {r for r, (_, mark) in zip(marks, marked, strict=True) if mark != marks[r]}
        if desk.silent:
            raise RefusalError(Trouble.FAILED, "a router's share does not fit what it routed")
        routed = zip(*(share for share, _ in marked), strict=True)
        (padding,) = batch.encode(pads, None, [self.index])
        totals = [_total(batch.field, *pair) for pair in zip(routed, padding, strict=True)]
        shares = _shares(batch, np.full(len(batch.rows), desk.tag.round, np.uint32), totals)
        commit = desk.tag.commit(digest(sorted(marks.values()))[:MARK_BYTES].hex())
        self.store.stage(self._owner(desk.setup), commit, desk.head, shares)
        return commit

    def _newest_round(self) -> int:
        applied = self.store.status().applied
        return applied.round if applied else 0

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
        """Take first or repaired shares. A store never goes back to an earlier round."""
        if order.initial:
            if self._newest_round():
                raise RefusalError(Trouble.FAILED, "it will not replace a trained model")
            if order.completes and order.completes.round:
                raise ValueError("the first sharing is round 0")
        elif desk.head is None or order.completes not in (None, desk.head):
            raise ValueError("a repair leads to the last commit")
        elif desk.head.round < self._newest_round():
            raise RefusalError(Trouble.FAILED, "it holds a later round, and will not go back")
        # A carrier's envelope is the only evidence that the helpers hold this commit.
        if not order.pieces:
            raise ValueError("there is nothing to install")
        self.state.attempts.check(desk.tag)
        shares = []
        for sender, piece in order.pieces.items():
            batch = Batch.unpack(desk.setup, piece.rows)
            versions = np.frombuffer(piece.versions.data, "<u4")
            if len(versions) != len(batch.rows) or (order.initial and versions.any()):
                raise ValueError("every row needs its version")
            step = Step.LOAD if order.initial else Step.REPAIRED
            shares += _shares(batch, versions, desk.gather(step, [sender], batch.parse_share)[0])
        put = self.store.load if order.initial else self.store.install
        put(self._owner(desk.setup), shares, order.completes)
        self.state.attempts.join(desk.tag)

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


@lru_cache(maxsize=16)
def _code_digest(setup: Setup) -> str:
    p, shape = setup.parameters, [(segment.rows, segment.width) for segment in setup.segments]
    return hashlib.sha256(msgspec.json.encode([setup.prime, p.D, p.E, p.delta, shape])).hexdigest()


def _members(desk: Desk, order: Close | Open) -> list[str]:
    """The set S, if it is large enough and fits the plan."""
    clients = [client for group in order.groups for client in group]
    if len(set(clients)) < desk.parameters.min_clients:
        raise RefusalError(Trouble.FAILED, "a sum must cover at least min_clients clients")
    if (
        len(set(clients)) < len(clients)
        or len(order.groups) != len(order.plan.holders)
        or not all(group < len(order.groups) and order.groups[group] for group in order.routers)
    ):
        raise ValueError("the groups do not fit the plan")
    if len(set(order.routers.values())) < len(order.routers):
        raise ValueError("nobody may route two groups")
    return clients


def _pad(desk: Desk, space: Space, clients: list[str]) -> Vector:
    """R̂: every client in the sum contributes, so no client knows it."""
    tokens = desk.gather(Step.PAD, clients, space.parse_tokens)
    return space.expand(space.merge(token for (token,) in tokens))


def _marked(parse: Callable[[memoryview], T], data: bytes) -> tuple[T, bytes]:
    return parse(memoryview(data)[:-MARK_BYTES]), data[-MARK_BYTES:]


def _total(field: Field, parts: Sequence[Symbols], pads: Symbols) -> Symbols:
    total = parts[0].copy()
    for part in parts[1:]:
        field.add_to(total, part)
    field.subtract_from(total, pads)
    return total


def _shares(batch: Batch, versions: Rows, planes: list[Symbols]) -> list[Shares]:
    cuts = np.cumsum([len(part.rows) for part in batch.parts])[:-1]
    parts = zip(batch.parts, np.split(versions, cuts), planes, strict=True)
    return [Shares(part.rows, own, share) for part, own, share in parts if len(part.rows)]
