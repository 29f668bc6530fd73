"""The client: it declares rows, trains them and answers under masks."""

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import precision, tally
from flwr_fsl.protocol.batch import Batch, Rows, join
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
)
from flwr_fsl.protocol.roles import router
from flwr_fsl.protocol.roles.client_state import ClientState, Done, round_key
from flwr_fsl.protocol.roles.phases import vectors_of
from flwr_fsl.protocol.roles.plan_check import check_plan
from flwr_fsl.protocol.roles.worker import DECAY_NOTE, Update, Worker
from flwr_fsl.protocol.task_context import RefusalError, TaskContext, do_tasks
from flwr_fsl.protocol.transfers import early_query
from flwr_fsl.protocol.transfers.kinds import Transfer, kind_of, retrieval_of, transfer_of
from flwr_fsl.protocol.unions.kinds import union_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat
from flwr_fsl.protocol.weighting import WEIGHTINGS, Declared, OwnRows
from flwr_fsl.stages import stage

# These are all that it takes to run a client.
__all__ = ["DECAY_NOTE", "Client", "ClientState", "Update", "Worker"]

_NOT_A_CLIENTS_TASK = "it is not a client's task"


class Client:
    """One client. All that it remembers between requests is in `state`.

    `number` sets its rounding apart from other clients', and must not change between runs.
    """

    def __init__(
        self, address: str, number: int, worker: Worker, state: ClientState, random: Source
    ) -> None:
        self.address = address
        self.number = number
        self.worker = worker
        self.state = state
        self.random = random

    def handle(self, request: Request) -> Reply:
        return Reply(do_tasks(self.address, request, self._do))

    def _do(self, context: TaskContext, order: Order) -> None:
        if isinstance(order, Seed | Query | Answer | Route):
            check_plan(order.plan, context.parameters)
        if isinstance(order, Answer | Route) and order.group >= len(order.plan.group_teams):
            raise ValueError("there is no such group")
        match order:
            case Seed(plan):
                self._seed(context, plan)
            case Query(plan):
                self._query(context, plan)
            case Answer():
                self._answer(context, order)
            case Route():
                router.route(context, order, self.random)
            case Read(reading):
                self._evaluate(context, reading)
            case Carry():
                self._carry(context, order)
            case _:
                raise ValueError(_NOT_A_CLIENTS_TASK)

    def _seed(self, context: TaskContext, plan: Plan) -> None:
        """Each dealer gets a factor of its own, so that no J databases know the product."""
        multipliers = union_of(context.setup, plan).multipliers
        if multipliers is None:
            raise ValueError(_NOT_A_CLIENTS_TASK)
        for team in plan.dealers:
            context.send_to_databases(EnvelopeKind.FACTOR, team, multipliers.draw(self.random))

    def _query(self, context: TaskContext, plan: Plan) -> None:
        """It must ask for the very rows that it will read when it answers."""
        rows = self._wanted(context, plan)
        retrieval_of(context.setup, plan).query(context, rows, self.random)

    def _carry(self, context: TaskContext, order: Carry) -> None:
        """The regenerated share goes to its own database, and to no other."""
        if order.target >= context.parameters.N:
            raise ValueError(_NOT_A_CLIENTS_TASK)
        share = context.regenerate(order.reading)
        context.send_to_databases(EnvelopeKind.REPAIRED, [order.target], join(*share))

    def _answer(self, context: TaskContext, order: Answer) -> None:
        """A vector leaves only under a mask of every dealer, and only once in an attempt.

        Two answers under the same masks would give their difference away.
        """
        self.state.attempts.check(context.tag)
        plan = order.plan
        vectors = vectors_of(context.setup, context.tag.phase, plan)
        # The tally has figures for each array, so finer arrays would show single weights.
        if context.tag.phase is Phase.WRITE and plan.arrays != self.worker.arrays:
            raise ValueError("the plan's arrays are not the model's")

        if context.parameters.A == 0:
            masks = self._take_masks(context, plan, vectors)
        else:
            masks = self._make_masks(context, plan, vectors)
        answer = vectors.zeros()
        self._fill(context, plan, vectors, answer)
        for mask in masks:
            vectors.add_to(answer, vectors.expand(mask))

        self.state.attempts.join(context.tag)
        context.send_to_databases(EnvelopeKind.ANSWER, plan.group_teams[order.group], answer.dump())
        context.send_to_all_databases(EnvelopeKind.PAD, vectors.draw(self.random))

    def _take_masks(self, context: TaskContext, plan: Plan, vectors: VectorFormat) -> list[Blob]:
        """The token of the mask that each dealer has sent."""
        return [
            context.majority(EnvelopeKind.MASK, team, vectors.parse_token) for team in plan.dealers
        ]

    def _make_masks(self, context: TaskContext, plan: Plan, vectors: VectorFormat) -> list[Blob]:
        """Draw a mask for each dealer and send it there. `dealer` parses what is sent here.

        A team's members must all hold the same randomness, so clients make it. Each makes its own
        mask, because a client that made another's could unmask it with one database's help.
        """
        masks = []
        for team in plan.dealers:
            mask = vectors.draw(self.random)
            # It also contributes to how the team splits its closing, and to the team's noise.
            splits = [vectors.draw(self.random) for _ in plan.group_teams[1:]]
            noise_seed = self.random.seed() if plan.noise else b""
            body = join(noise_seed, mask.data, *(split.data for split in splits))
            context.send_to_databases(EnvelopeKind.MASK, team, body)
            masks.append(mask)
        return masks

    @stage
    def _fill(
        self, context: TaskContext, plan: Plan, vectors: VectorFormat, answer: Vector
    ) -> None:
        """Put this phase's vector into an answer of zeros."""
        match context.tag.phase:
            case Phase.UNION:
                self._fill_union(context, plan, answer)
            case Phase.WRITE if plan.weights.void:
                self._fill_void_write(context, plan, answer)
            case Phase.WRITE:
                self._fill_write(context, plan, vectors, answer)
            case Phase.WEIGH | Phase.EVALUATE:
                answer.tally[:] = self._work(context, plan).counts[: vectors.tally_length]
            case _:
                raise ValueError("only a run with privacy selects rows")

    def _fill_union(self, context: TaskContext, plan: Plan, answer: Vector) -> None:
        """Mark its rows, and give its part of Σn. Every attempt at a round gets the same rows."""
        union = union_of(context.setup, plan)
        factors = []
        if union.multipliers:
            for team in plan.dealers:
                factor = context.majority(EnvelopeKind.MULTIPLIER, team, union.multipliers.parse)
                factors.append(factor)

        if round_key(context) not in self.state.declared:
            self._declare(context)
        declared, rows = self._declared(context)
        by_segment = [part.rows for part in Batch(context.setup, rows).parts]
        kind_of(plan).check_declared(plan, self.worker.tables, by_segment)

        multipliers = None
        if union.multipliers:
            multipliers = union.multipliers.at(factors, rows)
            # With `per_row`, the write needs them again to find each row's count.
            declared.prime = union.multipliers.field.prime
            declared.multipliers = join(multipliers)
        if declared.counted is None:
            answer.tally[:] = tally.uncounted(self.random)
        else:
            answer.tally[:] = tally.counted(declared.counted)
        union.fill(answer.main, rows, multipliers, self.random)
        if plan.early_queries:
            declared.query_nonce = early_query.send(context, plan, rows, self.random)

    @stage
    def _declare(self, context: TaskContext) -> None:
        """Ask the app for this round's rows, and keep them."""
        rows, examples = self.worker.declare(context.tag.round)
        weighting = WEIGHTINGS[context.parameters.weighting]
        counted = weighting.counted(examples, self.state.steady_count())
        # The round before is kept too, because its write may still have to be repeated.
        before = round_key(context, offset=-1)
        kept = {key: declared for key, declared in self.state.declared.items() if key == before}
        kept[round_key(context)] = Declared.of(rows, examples, counted)
        self.state.declared = kept

    def _declared(self, context: TaskContext) -> tuple[Declared, Rows]:
        """What it declared for this round, and those rows as an array."""
        declared = self.state.declared.get(round_key(context))
        if declared is None:
            raise RefusalError(ProblemKind.FAILED, "it has no record of this round's union")
        return declared, declared.rows_in(context.setup)

    def _wanted(self, context: TaskContext, plan: Plan) -> Rows:
        """The rows that it reads and writes in this round."""
        _, rows = self._declared(context)
        return rows

    def _fill_void_write(self, context: TaskContext, plan: Plan, answer: Vector) -> None:
        """Write zeros, with all the envelopes of a real write. It uses nothing of its data."""
        transfer = transfer_of(context.setup, plan)
        no_rows = transfer.union.rows[:0]
        transfer.write(context, answer.main, no_rows, zeros_for(context, no_rows), self.random)

    def _fill_write(
        self, context: TaskContext, plan: Plan, vectors: VectorFormat, answer: Vector
    ) -> None:
        """Write its weighted increments. It rounds them alike in every attempt at a round."""
        transfer = transfer_of(context.setup, plan)
        done = self._work(context, plan)
        declared, rows = self._declared(context)
        answer.tally[: tally.LONG] = done.counts
        examples = tally.examples_in(done.counts)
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
            own = _own_rows(context, plan, transfer, rows)
            rounded = precision.weigh(
                Batch(context.setup, rows),
                increments=np.frombuffer(done.increments.data, "<f4"),
                weights=weighting.weights(declared, examples, plan.weights, own),
                stream=(context.tag.round, self.number),
                plan=plan,
                counts=answer.tally,
            )
        transfer.write(context, answer.main, rows, rounded, self.random)

    def _work(self, context: TaskContext, plan: Plan) -> Done:
        """Train or evaluate, but only once in a round, however many sums ask for the result."""
        evaluating = context.tag.phase is Phase.EVALUATE
        key = f"{round_key(context)}/{evaluating}"
        if self.state.done is not None and self.state.done.key == key:
            return self.state.done
        if plan.reading is None:
            raise ValueError("the plan names no rows")

        update = self._evaluate(context, plan.reading) if evaluating else self._train(context, plan)
        examples = WEIGHTINGS[context.parameters.weighting].reported(update.examples)
        try:
            counts = tally.measurements(examples, update.metrics, plan.clients, update.decayed)
        except ValueError as error:
            raise RefusalError(ProblemKind.MISTAKE, str(error)) from None
        increments = b"".join(part.astype("<f4").tobytes() for part in update.increments)
        self.state.done = Done(key, join(counts), Blob(increments))
        return self.state.done

    @stage
    def _train(self, context: TaskContext, plan: Plan) -> Update:
        """Read the declared rows, and have the app train them."""
        declared, rows = self._declared(context)
        transfer = transfer_of(context.setup, plan)
        if plan.early_queries:
            retrieval_of(context.setup, plan).check_answered(context, declared.query_nonce)
        values = values_of(transfer.union, transfer.read(context, rows))
        # Rows declared for the next round are out of date once this one is trained after them.
        self.state.declared.pop(round_key(context, offset=1), None)
        # If training fails, the old count must not go on taking up a share of Σn.
        last_count = self.state.counts[-1:]
        self.state.counts = []
        update = self.worker.train(context.tag.round, rows, values, declared.examples)
        self.state.counts = [*last_count, update.examples]
        return update

    def _evaluate(self, context: TaskContext, reading: Reading) -> Update:
        """Read one piece of the model, and have the app evaluate it."""
        batch, planes = context.read(reading)
        return self._score(context, batch.rows, values_of(batch, planes))

    def _score(self, context: TaskContext, rows: Rows, values: list[NDArray[np.int32]]) -> Update:
        """The part of an evaluation that depends on the client's data."""
        return self.worker.evaluate(context.tag.round, rows, values)


def _own_rows(context: TaskContext, plan: Plan, transfer: Transfer, rows: Rows) -> OwnRows:
    places = np.searchsorted(transfer.union.rows, rows)
    if plan.weights.products_digest is None or transfer.retrieval is None:
        return OwnRows(places, products=None)
    return OwnRows(places, transfer.retrieval.products(context, rows))


def zeros_for(context: TaskContext, rows: Rows) -> list[Symbols]:
    """Increments of zero at these rows, as (rows, width) per segment."""
    batch = Batch(context.setup, rows)
    return [planes.T for planes in batch.planes(batch.field.zeros(batch.size))]


def values_of(batch: Batch, planes: list[Symbols]) -> list[NDArray[np.int32]]:
    """Decoded planes of (width, rows) as fixed point within the range: (rows, width) a segment."""
    numbers = FixedPoint(batch.field)
    return [numbers.clamp(numbers.to_values(part)).T for part in planes]
