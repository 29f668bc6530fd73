"""The database. In one sum it may be a reader, a closer and a group's database, and it opens."""

from collections.abc import Sequence

import msgspec

from flwr_fsl.coding.randomness import Source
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
    Extend,
    Fetch,
    Help,
    Inspect,
    Install,
    Open,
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
    Tag,
    clients_in,
    database_address,
)
from flwr_fsl.protocol.roles import closer, dealer
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.protocol.roles.members import members_of, pad_of
from flwr_fsl.protocol.roles.new_rows import extend
from flwr_fsl.protocol.roles.opening import open_sum
from flwr_fsl.protocol.roles.phases import summand_of
from flwr_fsl.protocol.roles.plan_check import check_plan
from flwr_fsl.protocol.roles.stored_shares import StoredShares
from flwr_fsl.protocol.store import DamagedError, Store, StoreError
from flwr_fsl.protocol.task_context import RefusalError, TaskContext, do_tasks, label
from flwr_fsl.protocol.transfers.kinds import retrieval_of, transfer_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat


class DatabaseState(msgspec.Struct):
    """What a database remembers beside its store: the newest attempt of each phase."""

    attempts: Attempts = msgspec.field(default_factory=Attempts)
    dealt: dict[Phase, dealer.Dealt] = {}


class Database:
    """One database. All that it remembers between requests is in `state` and `store`."""

    def __init__(self, index: int, store: Store, state: DatabaseState, random: Source) -> None:
        self.index = index
        self.store = store
        self.state = state
        self.random = random

    @property
    def _shares(self) -> StoredShares:
        return StoredShares(self.index, self.store)

    def handle(self, request: Request) -> Reply:
        """The request's last commit is applied before any task reads or changes a share."""
        self._forget_masks(committed=request.head.round if request.head else 0)
        if not any(_needs_commit(task.order) for task in request.tasks):
            return Reply(self._do_all(request))
        try:
            status = self.store.status(self._shares.owner(request.setup))
            if request.head and status.applied != request.head:
                self.store.commit(request.head)
                status = self.store.status()
            if status.growth != request.setup.growth:
                self._shares.commit_growth(request.setup)
                status = self.store.status()
            outcomes = self._do_all(request)
            # A task may have repaired the store, or found it damaged and set it aside.
            installed = any(isinstance(task.order, Install) for task in request.tasks)
            failed = any(outcome.problem for outcome in outcomes)
            if installed or failed:
                status = self.store.status()
            return Reply(outcomes, status)
        except StoreError as error:
            return Reply(problem=Problem(ProblemKind.FAILED, str(error)))

    def _forget_masks(self, committed: int) -> None:
        """Masks are kept until their round is over, since a new router may need their closing."""
        self.state.dealt = {
            phase: dealt
            for phase, dealt in self.state.dealt.items()
            if _ending_round(dealt.tag) > committed
        }

    def _do_all(self, request: Request) -> tuple[Outcome, ...]:
        return do_tasks(database_address(self.index), request, self._do)

    def _do(self, context: TaskContext, order: Order) -> None:
        """Trouble with the store fails one task, and the outcome names any damaged rows."""
        if isinstance(order, Deal | Fetch | Inspect | Collect | Close | Open):
            check_plan(order.plan, context.parameters)
        try:
            self._dispatch(context, order)
        except DamagedError as error:
            context.damaged = pack_rows(error.rows)
            raise RefusalError(ProblemKind.FAILED, str(error)) from None
        except StoreError as error:
            raise RefusalError(ProblemKind.FAILED, str(error)) from None

    def _dispatch(self, context: TaskContext, order: Order) -> None:
        match order:
            case Deal():
                self._deal(context, order)
            case Fetch(plan, clients, liars, products) if clients:
                retrieval_of(context.setup, plan).fetch(context, clients, liars, products)
            case Inspect():
                self._inspect(context, order)
            case Collect():
                self._collect(context, order)
            case Close():
                self._close(context, order)
            case Open():
                context.opened = open_sum(context, order, self._shares)
            case Serve(reading, receivers):
                self._serve(context, reading, receivers)
            case Help():
                self._shares.help(context, order)
            case Install():
                self._shares.install(context, order, self.state.attempts)
            case Extend():
                extend(context, order, self._shares, self.state.attempts)
            case Check(scan):
                if scan and self.store.status().whole:
                    self._shares.record_size(context.setup)
                    self._shares.scan(context.setup)
            case Recall():
                self._shares.recall(context)
            case _:
                raise ValueError("it is not a database's task")

    def _deal(self, context: TaskContext, order: Deal) -> None:
        """Join an attempt, once. That ends the phase's earlier attempt, whose masks are dropped."""
        self.state.attempts.check(context.tag)
        plan = order.plan
        dealt = dealer.Dealt(context.tag, plan=Blob(digest(plan)))
        if plan.reading and self.index in plan.reading.asked:
            if context.tag.phase is Phase.EVALUATE:
                self._serve(context, plan.reading, order.clients)
            else:
                planes = self._shares.read_planes(context, plan.reading)
                transfer_of(context.setup, plan).serve(context, planes, order.clients, self.random)
        if dealer.is_dealer(plan, self.index):
            dealer.deal(context, order, dealt, self.random)
        self.state.attempts.join(context.tag)
        self.state.dealt[context.tag.phase] = dealt

    def _dealt(self, context: TaskContext, plan: Plan) -> dealer.Dealt:
        """What it kept from `Deal`, which must have had this very tag and plan."""
        dealt = self.state.dealt.get(context.tag.phase)
        if dealt is None or dealt.tag != context.tag or dealt.plan.data != digest(plan):
            raise RefusalError(ProblemKind.FAILED, "it did not see this attempt dealt")
        return dealt

    def _inspect(self, context: TaskContext, order: Inspect) -> None:
        """Parse all that a closing would, so that the outcome names every unusable client."""
        plan = order.plan
        self._dealt(context, plan)
        summand = summand_of(context.setup, context.tag.phase, plan)
        context.inspect(EnvelopeKind.PAD, clients_in(order.groups), summand.routed.parse_token)
        if dealer.is_dealer(plan, self.index):
            dealer.inspect(context, order, summand)
        if closer.is_closer(plan, self.index):
            summand.inspect(context, clients_in(order.groups))
        for team, clients in zip(plan.group_teams, order.groups, strict=True):
            if self.index in team:
                context.inspect(EnvelopeKind.ANSWER, clients, summand.vectors.parse)

    def _collect(self, context: TaskContext, order: Collect) -> None:
        """Add more answers to its groups' sums. If any answer is unusable, none is added."""
        plan = order.plan
        dealt = self._dealt(context, plan)
        summand = summand_of(context.setup, context.tag.phase, plan)
        sums = {}
        for group, (team, more) in enumerate(zip(plan.group_teams, order.groups, strict=True)):
            if self.index in team:
                earlier, _ = _collected(dealt, group)
                clients = [*earlier, *more]
                total = _group_sum(context, summand.vectors, dealt, group, clients)
                sums[group] = (clients, total.dump())
        if summand.unmasked_bytes and closer.is_closer(plan, self.index):
            dealt.share = closer.collect(context, summand, dealt.share, clients_in(order.groups))
        dealt.collected |= sums

    def _close(self, context: TaskContext, order: Close) -> None:
        """Close an attempt for one set of clients, and let no sum go to a router without the pad.

        All groups have the same pad, so a client that routed two of them could take it off.
        """
        plan = order.plan
        dealt = self._dealt(context, plan)
        members = members_of(context, order)
        cohort = Cohort.of(order.groups)
        self.state.attempts.check_closing(context.tag, cohort)
        for group, router in order.routers.items():
            if router in dealt.routers and dealt.routers[router] != group:
                raise ValueError("nobody may route two groups")

        # Every database checks the pad now, while a client can still be left out at no cost.
        summand = summand_of(context.setup, context.tag.phase, plan)
        pad = pad_of(context, summand.routed, members)
        if dealer.is_dealer(plan, self.index):
            dealer.close(context, order, dealt, summand, pad)
        elif closer.is_closer(plan, self.index):
            closer.close(context, order, summand, dealt.share)
        for group, router in order.routers.items():
            if self.index in plan.group_teams[group]:
                total = _group_sum(context, summand.vectors, dealt, group, order.groups[group])
                summand.vectors.add_to(total, summand.narrow(pad))
                context.send(EnvelopeKind.SUM, [router], total.dump())

        self.state.attempts.close(context.tag, cohort)
        dealt.routers |= {router: group for group, router in order.routers.items()}

    def _serve(self, context: TaskContext, reading: Reading, receivers: tuple[str, ...]) -> None:
        """Send its part of a read, under a label that says which rows and readers it is for."""
        planes = self._shares.read_planes(context, reading)
        context.send(EnvelopeKind.READ, receivers, join(label(reading), *planes))


def _needs_commit(order: Order) -> bool:
    """Whether the store must be checked and brought up to the last commit for this order."""
    # These use no share, so they do not wait for a store that is busy with the last write.
    if isinstance(order, Fetch | Inspect | Collect | Close):
        return False
    # A recall comes from a coordinator that knows neither the model's id nor its last commit.
    return not isinstance(order, Recall)


def _ending_round(tag: Tag) -> int:
    """The round whose commit shows that this attempt is over."""
    # An evaluation follows the commit of its own round, and a selection that of round 0.
    if tag.phase in (Phase.EVALUATE, Phase.SELECT):
        return tag.round + 1
    return tag.round


def _collected(dealt: dealer.Dealt, group: int) -> tuple[list[str], Blob | None]:
    """The clients of a group whose answers have been added up, and their sum if there are any."""
    return dealt.collected.get(group, ([], None))


def _group_sum(
    context: TaskContext,
    vectors: VectorFormat,
    dealt: dealer.Dealt,
    group: int,
    clients: Sequence[str],
) -> Vector:
    """The sum of these clients' answers, of which the first may have been collected before."""
    earlier, earlier_sum = _collected(dealt, group)
    if list(clients[: len(earlier)]) != earlier or len(set(clients)) < len(clients):
        raise ValueError("it has collected the answers of other clients")
    answers = context.gather(EnvelopeKind.ANSWER, clients[len(earlier) :], vectors.parse)
    if earlier_sum is not None:
        answers.append(vectors.parse(earlier_sum.data))
    return vectors.sum(answers)
