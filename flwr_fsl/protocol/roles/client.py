"""The client: it declares rows, trains them and answers under masks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import precision, tally
from flwr_fsl.protocol.batch import Batch, Rows, join, pack_rows, unpack_rows
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    Carry,
    EnvelopeKind,
    Order,
    Phase,
    Plan,
    ProblemKind,
    Query,
    Read,
    Reading,
    Reply,
    Request,
    Route,
    Seed,
    Sizes,
)
from flwr_fsl.protocol.privacy.accounting import Budget
from flwr_fsl.protocol.roles import router
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.protocol.roles.phases import vectors_of
from flwr_fsl.protocol.task_context import RefusalError, TaskContext, check_plan, do_tasks
from flwr_fsl.protocol.transfers.kinds import retrieval_of, transfer_of
from flwr_fsl.protocol.unions.kinds import union_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat
from flwr_fsl.protocol.weighting import WEIGHTINGS, Declared

DECAY_NOTE = (
    "The train handler applies weight decay to whole tables. It takes effect only on the rows "
    "that each client declared, as in a sparse optimiser"
)


@dataclass(repr=False)
class Update:
    examples: float
    metrics: tally.Metrics
    increments: Sequence[NDArray[np.float32]] = ()  # shaped like the values; none means zeros
    decayed: bool = False  # whether weight decay on undeclared rows was left out of it


class Worker(Protocol):
    """The client's own data and training. It reports trouble by raising `RefusalError`.

    Values are fixed point, one (rows, width) array for each segment.
    """

    @property
    def arrays(self) -> Sizes: ...

    @property
    def tables(self) -> Sequence[str]:
        """The names of the first segments, for messages."""

    def declare(self, round: int) -> tuple[Rows, float | None]:
        """The sorted rows that it will train, and its example count if it knows that yet."""

    def own_rows(self) -> Rows:
        """With privacy: the sorted rows of its own data, for the selection."""

    def train(
        self, round: int, rows: Rows, values: list[NDArray[np.int32]], examples: float | None
    ) -> Update:
        """Train the declared rows, on as many examples as were declared."""

    def evaluate(self, round: int, rows: Rows, values: list[NDArray[np.int32]]) -> Update: ...


class Done(msgspec.Struct):
    """Finished work, kept so that a repeated phase masks it again and does not redo it."""

    key: str
    tally: Blob
    increments: Blob

    @property
    def counts(self) -> Symbols:
        return tally.FIELD.parse(self.tally.data, tally.LONG)


class ClientState(msgspec.Struct):
    attempts: Attempts = msgspec.field(default_factory=Attempts)
    declared: dict[str, Declared] = {}
    done: Done | None = None
    counts: list[int | float] = []  # of examples, in its last two rounds
    budget: Budget = msgspec.field(default_factory=Budget)
    told_of_decay: bool = False


class Client:
    """One client. All that it remembers between requests is in `state`.

    `number` sets its rounding apart from other clients', and must not change between runs.
    """

    def __init__(
        self, address: str, number: int, worker: Worker, state: ClientState, random: Source
    ) -> None:
        self.address, self.number = address, number
        self.worker, self.state, self.random = worker, state, random

    def handle(self, request: Request) -> Reply:
        return Reply(do_tasks(self.address, request, self._do))

    def _do(self, context: TaskContext, order: Order) -> None:
        if isinstance(order, Seed | Query | Answer | Route):
            check_plan(order.plan, context.parameters)
        if isinstance(order, Answer | Route) and order.group >= len(order.plan.group_teams):
            raise ValueError("there is no such group")
        match order:
            case Seed(plan) if multipliers := union_of(context.setup, plan).multipliers:
                for team in plan.dealers:
                    context.send_to_databases(
                        EnvelopeKind.FACTOR, team, multipliers.draw(self.random)
                    )
            case Query(plan):
                rows = self._wanted(context, plan)
                retrieval_of(context.setup, plan).query(context, rows, self.random)
            case Answer():
                self._answer(context, order)
            case Route():
                router.route(context, order, self.random)
            case Read(reading):
                self._evaluate(context, reading)
            case Carry(target, reading) if target < context.parameters.N:
                context.send_to_databases(
                    EnvelopeKind.REPAIRED, [target], join(*context.regenerate(reading))
                )
            case _:
                raise ValueError("it is not a client's task")

    def _answer(self, context: TaskContext, order: Answer) -> None:
        self.state.attempts.check(context.tag)
        plan, vectors = order.plan, vectors_of(context.setup, context.tag.phase, order.plan)
        # The tally has figures for each array, so finer arrays would show single weights.
        if context.tag.phase is Phase.WRITE and plan.arrays != self.worker.arrays:
            raise ValueError("the plan's arrays are not the model's")
        masks = self._masks(context, plan, vectors)
        answer = vectors.zeros()
        self._fill(context, plan, vectors, answer)
        for mask in masks:
            vectors.add_to(answer, vectors.expand(mask))
        self.state.attempts.join(context.tag)
        context.send_to_databases(EnvelopeKind.ANSWER, plan.group_teams[order.group], answer.dump())
        context.send_to_all_databases(EnvelopeKind.PAD, vectors.draw(self.random))

    def _fill(
        self, context: TaskContext, plan: Plan, vectors: VectorFormat, answer: Vector
    ) -> None:
        match context.tag.phase:
            case Phase.UNION:
                self._fill_membership(context, plan, answer)
            case Phase.WRITE:
                self._fill_write(context, plan, vectors, answer)
            case Phase.WEIGH | Phase.EVALUATE:
                answer.tally[:] = self._work(context, plan).counts[: vectors.tally_length]
            case _:
                raise ValueError("only a run with privacy selects rows")

    def _wanted(self, context: TaskContext, plan: Plan) -> Rows:
        """The rows to retrieve."""
        return self._declared(context)[1]

    def _masks(self, context: TaskContext, plan: Plan, vectors: VectorFormat) -> list[Blob]:
        if context.parameters.A == 0:
            return [
                context.majority(EnvelopeKind.MASK, d, vectors.parse_tokens)[0]
                for d in plan.dealers
            ]
        # A team's randomness is client-made. Each client makes its own mask, because a
        # client that made another's could unmask it with one database's help. After the mask
        # come its contributions to how the team splits the closing among the routers.
        # With privacy, its part of the seed of the team's noise goes first.
        masks = []
        for team in plan.dealers:
            tokens = [vectors.draw(self.random) for _ in plan.group_teams]
            seed = self.random.seed() if plan.noise else b""
            body = join(seed, *(token.data for token in tokens))
            context.send_to_databases(EnvelopeKind.MASK, team, body)
            masks.append(tokens[0])
        return masks

    def _fill_membership(self, context: TaskContext, plan: Plan, answer: Vector) -> None:
        union = union_of(context.setup, plan)
        common = union.multipliers
        factors = [
            context.majority(EnvelopeKind.MULTIPLIER, t, common.parse)
            for t in plan.dealers
            if common
        ]
        key = round_key(context)
        if key not in self.state.declared:
            rows, examples = self.worker.declare(context.tag.round)
            # The write of the round before may still have to be repeated.
            before = round_key(context, -1)
            self.state.declared = {k: v for k, v in self.state.declared.items() if k == before}
            steady = self.state.counts[0] if len(set(self.state.counts)) == 1 else None
            counted = WEIGHTINGS[context.parameters.weighting].counted(examples, steady)
            self.state.declared[key] = Declared(pack_rows(rows), examples, counted)
        declared = self.state.declared[key]
        rows = unpack_rows(declared.rows, context.setup)
        for name, bound, own in zip(
            self.worker.tables, plan.bounds, Batch(context.setup, rows).split(rows), strict=False
        ):
            if 0 < bound < len(own):
                text = f"it declares more than max_rows={bound} rows of {name}"
                raise RefusalError(ProblemKind.REJECTED, text)
        multipliers = None
        if common:
            multipliers = common.at(factors, rows)
            declared.prime, declared.multipliers = common.field.prime, join(multipliers)
        known = declared.counted
        answer.tally[:] = tally.uncounted(self.random) if known is None else tally.counted(known)
        union.fill(answer.main, rows, multipliers, self.random)

    def _declared(self, context: TaskContext) -> tuple[Declared, Rows]:
        if (declared := self.state.declared.get(round_key(context))) is None:
            raise RefusalError(ProblemKind.FAILED, "it has no record of this round's union")
        return declared, unpack_rows(declared.rows, context.setup)

    def _work(self, context: TaskContext, plan: Plan) -> Done:
        evaluating = context.tag.phase is Phase.EVALUATE
        key = f"{round_key(context)}/{evaluating}"
        if self.state.done is None or self.state.done.key != key:
            if plan.reading is None:
                raise ValueError("the plan names no rows")
            update = (
                self._evaluate(context, plan.reading) if evaluating else self._train(context, plan)
            )
            examples = WEIGHTINGS[context.parameters.weighting].reported(update.examples)
            try:
                counts = tally.measurements(examples, update.metrics, plan.clients, update.decayed)
            except ValueError as error:
                raise RefusalError(ProblemKind.MISTAKE, str(error)) from None
            increments = b"".join(part.astype("<f4").tobytes() for part in update.increments)
            self.state.done = Done(key, join(counts), Blob(increments))
        return self.state.done

    def _train(self, context: TaskContext, plan: Plan) -> Update:
        declared, rows = self._declared(context)
        transfer = transfer_of(context.setup, plan)
        values = values_of(transfer.union, transfer.read(context, rows))
        # Rows declared for the next round are out of date once this one is trained after them.
        self.state.declared.pop(round_key(context, 1), None)
        # If training fails, the old count must not go on taking up a share of Σn.
        last, self.state.counts = self.state.counts[-1:], []
        update = self.worker.train(context.tag.round, rows, values, declared.examples)
        self.state.counts = [*last, update.examples]
        return update

    def _evaluate(self, context: TaskContext, reading: Reading) -> Update:
        batch, planes = context.read(reading)
        return self._score(context, batch.rows, values_of(batch, planes))

    def _score(self, context: TaskContext, rows: Rows, values: list[NDArray[np.int32]]) -> Update:
        return self.worker.evaluate(context.tag.round, rows, values)

    def _fill_write(
        self, context: TaskContext, plan: Plan, vectors: VectorFormat, answer: Vector
    ) -> None:
        transfer = transfer_of(context.setup, plan)
        if plan.weights.void:
            rows = transfer.union.rows[:0]
            transfer.write(context, answer.main, rows, zeros_for(context, rows), self.random)
            return
        done, (declared, rows) = self._work(context, plan), self._declared(context)
        answer.tally[: tally.LONG], examples = done.counts, tally.examples_in(done.counts)
        weighting = WEIGHTINGS[context.parameters.weighting]
        if weighting.is_miscounted(declared, examples, plan.weights):
            # Σn is wrong, so this write will be done again. The others have answered in earnest,
            # and the two sums would differ by this client alone. Noise makes the first useless.
            rounded = None
            answer.tally[:] = vectors.expand(vectors.draw(self.random)).tally
            answer.tally[: tally.SHORT] = tally.counted(examples, wrongly=True)
        elif not done.increments.data:
            rounded = zeros_for(context, rows)
        else:
            places = np.searchsorted(transfer.union.rows, rows)
            rounded = precision.weigh(
                Batch(context.setup, rows),
                np.frombuffer(done.increments.data, "<f4"),
                weighting.weights(declared, examples, plan.weights, places),
                (context.tag.round, self.number),
                plan,
                answer.tally,
            )
        transfer.write(context, answer.main, rows, rounded, self.random)


def zeros_for(context: TaskContext, rows: Rows) -> list[Symbols]:
    batch = Batch(context.setup, rows)
    return [planes.T for planes in batch.planes(batch.field.zeros(batch.size))]


def round_key(context: TaskContext, offset: int = 0) -> str:
    return f"{context.tag.session}/{context.tag.round + offset}"


def values_of(batch: Batch, planes: list[Symbols]) -> list[NDArray[np.int32]]:
    numbers = FixedPoint(batch.field)
    return [numbers.clamp(numbers.to_values(part)).T for part in planes]
