"""The client: it declares rows, trains them and answers under masks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Symbols
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import precision, router, tally
from flwr_fsl.protocol.attempts import Attempts
from flwr_fsl.protocol.batch import Batch, Rows, join, pack_rows, unpack_rows
from flwr_fsl.protocol.desk import Desk, RefusalError, check_plan, do_tasks
from flwr_fsl.protocol.messages import (
    Answer,
    Blob,
    Carry,
    Feed,
    Order,
    Phase,
    Plan,
    Reading,
    Reply,
    Request,
    Route,
    Seed,
    Sizes,
    Step,
    Trouble,
)
from flwr_fsl.protocol.space import Space, Vector, batch_of
from flwr_fsl.protocol.weighting import WEIGHTINGS, Declared


@dataclass(repr=False)
class Update:
    examples: int
    metrics: tally.Metrics
    increments: Sequence[NDArray[np.float32]] = ()  # shaped like the values; none means zeros


class Worker(Protocol):
    """The client's own data and training. It reports trouble by raising `RefusalError`.

    Values are fixed point, one (rows, width) array for each segment.
    """

    @property
    def arrays(self) -> Sizes: ...

    def declare(self, round: int) -> tuple[Rows, int | None]:
        """The sorted rows that it will train, and its example count if it knows that yet."""

    def train(
        self, round: int, rows: Rows, values: list[NDArray[np.int32]], examples: int | None
    ) -> Update:
        """Train the declared rows, on as many examples as were declared."""

    def evaluate(self, round: int, rows: Rows, values: list[NDArray[np.int32]]) -> Update: ...


class _Done(msgspec.Struct):
    """Finished work, kept so that a repeated phase masks it again and does not redo it."""

    key: str
    tally: Blob
    increments: Blob


class ClientState(msgspec.Struct):
    attempts: Attempts = msgspec.field(default_factory=Attempts)
    declared: dict[str, Declared] = {}
    done: _Done | None = None
    counts: list[int] = []  # of examples, in its last two rounds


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

    def _do(self, desk: Desk, order: Order) -> None:
        if isinstance(order, Seed | Answer | Route):
            check_plan(order.plan, desk.parameters)
        if isinstance(order, Answer | Route) and order.group >= len(order.plan.holders):
            raise ValueError("there is no such group")
        match order:
            case Seed(plan):
                space = Space.of(desk.setup, Phase.UNION, plan)
                for committee in plan.dealers:
                    factor = space.draw_factor(self.random)
                    desk.send_to_databases(Step.FACTOR, committee, factor)
            case Answer():
                self._answer(desk, order)
            case Route():
                router.route(desk, order, self.random)
            case Feed(reading):
                self._evaluate(desk, reading)
            case Carry(target, reading) if target < desk.parameters.N:
                desk.send_to_databases(Step.REPAIRED, [target], join(*desk.regenerate(reading)))
            case _:
                raise ValueError("it is not a client's task")

    def _answer(self, desk: Desk, order: Answer) -> None:
        self.state.attempts.check(desk.tag)
        plan, space = order.plan, Space.of(desk.setup, desk.tag.phase, order.plan)
        # The tally has figures for each array, so finer arrays would show single weights.
        if desk.tag.phase is Phase.WRITE and plan.arrays != self.worker.arrays:
            raise ValueError("the plan's arrays are not the model's")
        masks = self._masks(desk, plan, space)
        answer = space.zeros()
        if desk.tag.phase is Phase.UNION:
            self._fill_membership(desk, plan, space, answer)
        elif not plan.weights.void:
            done = self._work(desk, plan)
            counts = tally.FIELD.parse(done.tally.data, tally.LONG)[: space.tally_length]
            answer.tally[: len(counts)] = counts
            if desk.tag.phase is Phase.WRITE:
                self._fill_increments(desk, plan, space, done, answer)
        for mask in masks:
            space.add_to(answer, space.expand(mask))
        self.state.attempts.join(desk.tag)
        desk.send_to_databases(Step.ANSWER, plan.holders[order.group], answer.dump())
        desk.send_to_all_databases(Step.PAD, space.draw(self.random))

    def _masks(self, desk: Desk, plan: Plan, space: Space) -> list[Blob]:
        if desk.parameters.A == 0:
            return [desk.majority(Step.MASK, d, space.parse_tokens)[0] for d in plan.dealers]
        # A committee's randomness is client-made. Each client makes its own mask, because a
        # client that made another's could unmask it with one database's help. After the mask
        # come its contributions to how the committee splits the closing among the routers.
        masks = []
        for committee in plan.dealers:
            tokens = [space.draw(self.random) for _ in plan.holders]
            desk.send_to_databases(Step.MASK, committee, join(*(token.data for token in tokens)))
            masks.append(tokens[0])
        return masks

    def _fill_membership(self, desk: Desk, plan: Plan, space: Space, answer: Vector) -> None:
        """cₖ at the client's own rows, and zero elsewhere."""
        factors = [
            desk.majority(Step.MULTIPLIER, team, space.parse_factor) for team in plan.dealers
        ]
        key = _key(desk)
        if key not in self.state.declared:
            rows, examples = self.worker.declare(desk.tag.round)
            # The write of the round before may still have to be repeated.
            before = _key(desk, -1)
            self.state.declared = {k: v for k, v in self.state.declared.items() if k == before}
            steady = self.state.counts[0] if len(set(self.state.counts)) == 1 else None
            counted = WEIGHTINGS[desk.parameters.weighting].counted(examples, steady)
            self.state.declared[key] = Declared(pack_rows(rows), examples, counted)
        declared = self.state.declared[key]
        rows = unpack_rows(declared.rows, desk.setup)
        multipliers = reduce(space.field.multiply, (space.multipliers(f, rows) for f in factors))
        declared.prime, declared.multipliers = space.field.prime, join(multipliers)
        answer.tally[:] = tally.counts(declared.counted, self.random)
        answer.main[rows] = multipliers

    def _declared(self, desk: Desk) -> tuple[Declared, Rows]:
        if (declared := self.state.declared.get(_key(desk))) is None:
            raise RefusalError(Trouble.FAILED, "it has no record of this round's union")
        return declared, unpack_rows(declared.rows, desk.setup)

    def _work(self, desk: Desk, plan: Plan) -> _Done:
        evaluating = desk.tag.phase is Phase.EVALUATE
        key = f"{_key(desk)}/{evaluating}"
        if self.state.done is None or self.state.done.key != key:
            if plan.reading is None:
                raise ValueError("the plan names no rows")
            update = (self._evaluate if evaluating else self._train)(desk, plan.reading)
            examples = WEIGHTINGS[desk.parameters.weighting].reported(update.examples)
            try:
                counts = tally.measurements(examples, update.metrics, plan.clients)
            except ValueError as error:
                raise RefusalError(Trouble.MISTAKE, str(error)) from None
            increments = b"".join(part.astype("<f4").tobytes() for part in update.increments)
            self.state.done = _Done(key, join(counts), Blob(increments))
        return self.state.done

    def _train(self, desk: Desk, reading: Reading) -> Update:
        declared, rows = self._declared(desk)
        batch, planes = desk.read(reading)
        # Rows declared for the next round are out of date once this one is trained after them.
        self.state.declared.pop(_key(desk, 1), None)
        own = [part[:, at] for part, at in zip(planes, batch.positions(rows), strict=True)]
        # If training fails, the old count must not go on taking up a share of Σn.
        last, self.state.counts = self.state.counts[-1:], []
        update = self.worker.train(desk.tag.round, rows, _values(batch, own), declared.examples)
        self.state.counts = [*last, update.examples]
        return update

    def _evaluate(self, desk: Desk, reading: Reading) -> Update:
        batch, planes = desk.read(reading)
        return self.worker.evaluate(desk.tag.round, batch.rows, _values(batch, planes))

    def _fill_increments(
        self, desk: Desk, plan: Plan, space: Space, done: _Done, answer: Vector
    ) -> None:
        """Put the weighted increments at the client's own rows of the union."""
        declared, rows = self._declared(desk)
        weighting = WEIGHTINGS[desk.parameters.weighting]
        examples = int(answer.tally[tally.EXAMPLES])
        if weighting.is_miscounted(declared, examples, plan.weights):
            # Σn is wrong, so this write will be done again. The others have answered in earnest,
            # and the two sums would differ by this client alone. Noise makes the first useless.
            space.add_to(answer, space.expand(space.draw(self.random)))
            answer.tally[[tally.EXAMPLES, tally.UNCOUNTED]] = examples, 1
        elif done.increments.data:
            union = batch_of(desk.setup, plan)
            positions = union.positions(rows)
            places = np.searchsorted(union.rows, rows)
            rounded = precision.weigh(
                Batch(desk.setup, rows),
                np.frombuffer(done.increments.data, "<f4"),
                weighting.weights(declared, examples, plan.weights, places),
                (desk.tag.round, self.number),
                plan,
                answer.tally,
            )
            for planes, at, own in zip(union.planes(answer.main), positions, rounded, strict=True):
                planes[:, at] = own.T


def _key(desk: Desk, offset: int = 0) -> str:
    return f"{desk.tag.session}/{desk.tag.round + offset}"


def _values(batch: Batch, planes: list[Symbols]) -> list[NDArray[np.int32]]:
    numbers = FixedPoint(batch.field)
    return [numbers.clamp(numbers.to_values(part)).T for part in planes]
