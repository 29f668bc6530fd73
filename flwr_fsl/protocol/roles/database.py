"""The database: it deals, sums a group's answers and opens the routers' messages."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import msgspec
from msgspec.structs import replace

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.coding.sketch import StalledError
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import join, pack_rows
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.messages import (
    Blob,
    Check,
    Close,
    Cohort,
    Collect,
    Deal,
    EnvelopeKind,
    Fetch,
    Help,
    Inspect,
    Install,
    Open,
    Opened,
    Order,
    Outcome,
    Phase,
    Plan,
    Problem,
    ProblemKind,
    Reading,
    Recall,
    Reply,
    Request,
    Serve,
    database_address,
)
from flwr_fsl.protocol.privacy.selection import Selection
from flwr_fsl.protocol.roles import dealer
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.protocol.roles.phases import summand_of, vectors_of
from flwr_fsl.protocol.roles.router import parse_marked
from flwr_fsl.protocol.roles.stored_shares import StoredShares
from flwr_fsl.protocol.store import DamagedError, Store, StoreError
from flwr_fsl.protocol.task_context import RefusalError, TaskContext, check_plan, do_tasks, label
from flwr_fsl.protocol.transfers.kinds import retrieval_of, transfer_of
from flwr_fsl.protocol.unions.kinds import union_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat, batch_of, unpadded_sum
from flwr_fsl.protocol.weighting import WEIGHTINGS


class DatabaseState(msgspec.Struct):
    attempts: Attempts = msgspec.field(default_factory=Attempts)
    dealt: dict[Phase, dealer.Dealt] = {}


class Database:
    """One database. All that it remembers between requests is in `state` and `store`."""

    def __init__(self, index: int, store: Store, state: DatabaseState, random: Source) -> None:
        self.index, self.store, self.state, self.random = index, store, state, random

    @property
    def _shares(self) -> StoredShares:
        return StoredShares(self.index, self.store)

    def handle(self, request: Request) -> Reply:
        self._forget_masks(request.head.round if request.head else 0)
        # These need no share, so they do not wait for a store that is busy with the last write.
        # A recall comes from a coordinator that does not know the model's id.
        if all(
            isinstance(task.order, Fetch | Inspect | Collect | Close | Recall)
            for task in request.tasks
        ):
            return Reply(self._do_all(request))
        try:
            status = self.store.status(self._shares.owner(request.setup))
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
            return Reply(problem=Problem(ProblemKind.FAILED, str(error)))

    def _forget_masks(self, committed: int) -> None:
        """Until its round is over, a sum may need closing again for a new router."""
        self.state.dealt = {
            phase: dealt
            for phase, dealt in self.state.dealt.items()
            if dealt.tag.round + (phase in (Phase.EVALUATE, Phase.SELECT)) > committed
        }

    def _do_all(self, request: Request) -> tuple[Outcome, ...]:
        return do_tasks(database_address(self.index), request, self._do)

    def _do(self, context: TaskContext, order: Order) -> None:
        if isinstance(order, Deal | Fetch | Inspect | Collect | Close | Open):
            check_plan(order.plan, context.parameters)
        try:
            match order:
                case Deal():
                    self._deal(context, order)
                case Fetch(plan, clients, liars) if clients:
                    retrieval_of(context.setup, plan).fetch(context, clients, liars)
                case Inspect():
                    self._inspect(context, order)
                case Collect():
                    self._collect(context, order)
                case Close():
                    self._close(context, order)
                case Open():
                    self._open(context, order)
                case Serve(reading, receivers):
                    self._serve(context, reading, receivers)
                case Help():
                    self._shares.help(context, order)
                case Install():
                    self._shares.install(context, order, self.state.attempts)
                case Check(scan):
                    if scan and self.store.status().whole:
                        self._shares.scan(context.setup)
                case Recall():
                    self._shares.recall(context)
                case _:
                    raise ValueError("it is not a database's task")
        except DamagedError as error:
            context.damaged = pack_rows(error.rows)
            raise RefusalError(ProblemKind.FAILED, str(error)) from None
        except StoreError as error:
            raise RefusalError(ProblemKind.FAILED, str(error)) from None

    def _deal(self, context: TaskContext, order: Deal) -> None:
        self.state.attempts.check(context.tag)
        plan, dealt = order.plan, dealer.Dealt(context.tag, Blob(digest(order.plan)))
        if plan.reading and self.index in plan.reading.asked:
            if context.tag.phase is Phase.EVALUATE:
                self._serve(context, plan.reading, order.clients)
            else:
                shares = self._shares.read_planes(context, plan.reading)
                transfer_of(context.setup, plan).serve(context, shares, order.clients, self.random)
        if dealer.is_dealer(plan, self.index):
            dealer.deal(context, order, dealt, self.random)
        self.state.attempts.join(context.tag)
        self.state.dealt[context.tag.phase] = dealt

    def _dealt(self, context: TaskContext, plan: Plan) -> dealer.Dealt:
        dealt = self.state.dealt.get(context.tag.phase)
        if dealt is None or (dealt.tag, dealt.plan.data) != (context.tag, digest(plan)):
            raise RefusalError(ProblemKind.FAILED, "it did not see this attempt dealt")
        return dealt

    def _inspect(self, context: TaskContext, order: Inspect) -> None:
        """Parse all that a closing would, so that the outcome names every unusable client."""
        plan = order.plan
        self._dealt(context, plan)
        clients = [client for group in order.groups for client in group]
        summand = summand_of(context.setup, context.tag.phase, plan)
        with suppress(RefusalError):
            context.gather(EnvelopeKind.PAD, clients, summand.routed.parse_tokens)
        if dealer.is_dealer(plan, self.index):
            dealer.inspect(context, order, summand)
        for team, group in zip(plan.group_teams, order.groups, strict=True):
            if self.index in team:
                with suppress(RefusalError):
                    context.gather(EnvelopeKind.ANSWER, group, summand.vectors.parse)

    def _collect(self, context: TaskContext, order: Collect) -> None:
        dealt, vectors = (
            self._dealt(context, order.plan),
            vectors_of(context.setup, context.tag.phase, order.plan),
        )
        added = {}
        for group, (team, more) in enumerate(
            zip(order.plan.group_teams, order.groups, strict=True)
        ):
            if self.index in team:
                clients = [*dealt.collected.get(group, ([], None))[0], *more]
                added[group] = clients, _group_sum(context, vectors, dealt, group, clients).dump()
        dealt.collected |= added

    def _close(self, context: TaskContext, order: Close) -> None:
        plan, dealt = order.plan, self._dealt(context, order.plan)
        clients, cohort = _members(context, order), Cohort.of(order.groups)
        self.state.attempts.check_closing(context.tag, cohort)
        if any(dealt.routers.get(router, g) != g for g, router in order.routers.items()):
            raise ValueError("nobody may route two groups")

        # Every database checks the pad now, while a client can still be left out at no cost.
        summand = summand_of(context.setup, context.tag.phase, plan)
        pad = _pad(context, summand.routed, clients)
        if dealer.is_dealer(plan, self.index):
            dealer.close(context, order, dealt, summand, pad)
        for group in (group for group in order.routers if self.index in plan.group_teams[group]):
            total = _group_sum(context, summand.vectors, dealt, group, order.groups[group])
            summand.vectors.add_to(total, summand.narrow(pad))
            context.send(EnvelopeKind.SUM, [order.routers[group]], total.dump())
        self.state.attempts.close(context.tag, cohort)
        dealt.routers |= {router: group for group, router in order.routers.items()}

    def _open(self, context: TaskContext, order: Open) -> None:
        clients, routers = _members(context, order), list(order.routers.values())
        if sorted(order.routers) != list(Cohort.of(order.groups).groups):
            raise ValueError("every group needs its router")
        vectors = summand_of(context.setup, context.tag.phase, order.plan).routed
        pads = vectors.sum([_pad(context, vectors, clients)] * len(routers))
        opened = Opened(Blob(), Blob(), Blob())
        if context.tag.phase is Phase.WRITE:
            routed = context.gather(
                EnvelopeKind.ROUTED, routers, partial(parse_marked, vectors.parse_tally)
            )
            counts = unpadded_sum(tally.FIELD, [part for part, _ in routed], pads.tally)
            # A client whose example count has changed has spoilt this write with noise.
            if not counts[tally.UNCOUNTED]:
                marks = {router: mark for router, (_, mark) in zip(routers, routed, strict=True)}
                union = batch_of(context.setup, order.plan)
                opened = replace(
                    opened, staged=self._shares.stage(context, union, marks, pads.main)
                )
        else:
            total = vectors.sum(context.gather(EnvelopeKind.ROUTED, routers, vectors.parse))
            vectors.subtract_from(total, pads)
            counts = total.tally
            if context.tag.phase is Phase.UNION:
                opened = _open_union(context, order.plan, total.main)
            elif context.tag.phase is Phase.SELECT and not order.plan.weights.void:
                rows = Selection(context.setup, order.plan).open(total.main)
                opened = replace(opened, rows=pack_rows(rows))
        context.opened = replace(opened, tally=join(counts))

    def _serve(self, context: TaskContext, reading: Reading, receivers: tuple[str, ...]) -> None:
        context.send(
            EnvelopeKind.READ,
            receivers,
            join(label(reading), *self._shares.read_planes(context, reading)),
        )


def _members(context: TaskContext, order: Close | Open) -> list[str]:
    """The set S, if it is large enough and fits the plan."""
    clients = [client for group in order.groups for client in group]
    if len(set(clients)) < context.parameters.min_clients:
        raise RefusalError(ProblemKind.FAILED, "a sum must cover at least min_clients clients")
    if (
        len(set(clients)) < len(clients)
        or len(order.groups) != len(order.plan.group_teams)
        or not all(group < len(order.groups) and order.groups[group] for group in order.routers)
    ):
        raise ValueError("the groups do not fit the plan")
    if len(set(order.routers.values())) < len(order.routers):
        raise ValueError("nobody may route two groups")
    return clients


def _group_sum(
    context: TaskContext,
    vectors: VectorFormat,
    dealt: dealer.Dealt,
    group: int,
    clients: Sequence[str],
) -> Vector:
    """The sum of these clients' answers, of which the first may have been collected before."""
    earlier, so_far = dealt.collected.get(group, ([], None))
    if list(clients[: len(earlier)]) != earlier or len(set(clients)) < len(clients):
        raise ValueError("it has collected the answers of other clients")
    answers = context.gather(EnvelopeKind.ANSWER, clients[len(earlier) :], vectors.parse)
    return vectors.sum([*answers, vectors.parse(so_far.data)] if so_far else answers)


def _open_union(context: TaskContext, plan: Plan, total: Symbols) -> Opened:
    try:
        rows, products = union_of(context.setup, plan).open(total)
    except StalledError as error:
        return Opened(Blob(), Blob(), Blob(), overflow=error.rows)
    counted = WEIGHTINGS[context.parameters.weighting].counts_rows
    return Opened(Blob(), pack_rows(rows), join(products) if counted else Blob())


def _pad(context: TaskContext, vectors: VectorFormat, clients: list[str]) -> Vector:
    """R̂: every client in the sum contributes, so no client knows it."""
    tokens = context.gather(EnvelopeKind.PAD, clients, vectors.parse_tokens)
    return vectors.expand(vectors.merge(token for (token,) in tokens))
