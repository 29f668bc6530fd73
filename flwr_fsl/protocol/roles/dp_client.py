"""A client under differential privacy. Nothing leaves it but bounded answers that it has paid for.

Whether it answers must not depend on its data either. So where an ordinary client would refuse
for a reason of its own, this one answers with zeros, and says why only in its own log.
"""

import logging

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Symbols
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.messages import Blob, Phase, Plan, ProblemKind
from flwr_fsl.protocol.parameters import Parameters, Privacy
from flwr_fsl.protocol.privacy import mechanism
from flwr_fsl.protocol.privacy.selection import Selection
from flwr_fsl.protocol.roles.client import Client, values_of, zeros_for
from flwr_fsl.protocol.roles.client_state import Done, round_key
from flwr_fsl.protocol.roles.worker import DECAY_NOTE, Update
from flwr_fsl.protocol.task_context import RefusalError, RowsRefusalError, TaskContext
from flwr_fsl.protocol.transfers.kinds import transfer_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat
from flwr_fsl.protocol.weighting import Declared

log = logging.getLogger("flwr.fsl")

_NO_ROWS = np.zeros(0, np.uint32)


def client_class(parameters: Parameters) -> type[Client]:
    return DPClient if parameters.privacy else Client


class DPClient(Client):
    """A client that keeps its own budget. Its count is the authority, and not the coordinator's."""

    def _fill(
        self, context: TaskContext, plan: Plan, vectors: VectorFormat, answer: Vector
    ) -> None:
        phase = context.tag.phase
        # It refuses a rehearsal of what it could not pay for, before anyone else has paid.
        if plan.rehearsed_cost:
            self._check_budget(context, plan.rehearsed_cost)
        if _is_free(phase, plan):
            self._fill_free(context, plan, vectors, answer)
            return

        cost = _cost_of(phase, plan)
        self._check_budget(context, cost)
        if phase is Phase.SELECT:
            self._fill_vote(context, plan, answer)
        else:
            self._fill_write(context, plan, vectors, answer)
        self._charge_budget(context, cost)

    def _check_budget(self, context: TaskContext, cost: float) -> None:
        """Refuse, before any data is touched, unless the budget covers this cost."""
        self.state.budget.check(_privacy_of(context), cost)

    def _charge_budget(self, context: TaskContext, cost: float) -> None:
        """Pay for an answer that is ready to leave. One that was refused on the way is free.

        Every attempt is paid for, even with the same increments, because each gets fresh noise.
        """
        self.state.budget.charge(_privacy_of(context), cost)

    def _fill_free(
        self, context: TaskContext, plan: Plan, vectors: VectorFormat, answer: Vector
    ) -> None:
        """Answer an evaluation or a void write as any client does. A void selection stays zero."""
        if context.tag.phase is not Phase.SELECT:
            super()._fill(context, plan, vectors, answer)

    def _fill_vote(self, context: TaskContext, plan: Plan, answer: Vector) -> None:
        """Vote for the rows of its own data, within the norm that the plan's noise hides."""
        selection = Selection(context.setup, plan)
        try:
            rows = self.worker.own_rows()
            _check_rows(context, rows)
        except RefusalError as refusal:
            self._note(context, refusal)
            rows = _NO_ROWS
        selection.fill(answer.main, rows)

    def _fill_write(
        self, context: TaskContext, plan: Plan, vectors: VectorFormat, answer: Vector
    ) -> None:
        """Write its clipped increments. The tally gets no noise, and so it stays zero."""
        if not plan.noise or len(plan.noise.norms) != max(1, len(plan.arrays)):
            raise ValueError("the noise does not fit the model's arrays")
        rows = self._wanted(context, plan)
        key = round_key(context)
        if self.state.done is None or self.state.done.key != key:
            increments = self._increments(context, plan, rows)
            self.state.done = Done(key, tally=Blob(), increments=Blob(increments))
        rounded = self._clip(context, plan, rows, self.state.done.increments.data)
        transfer_of(context.setup, plan).write(context, answer.main, rows, rounded, self.random)

    def _clip(
        self, context: TaskContext, plan: Plan, rows: Rows, increments: bytes
    ) -> list[Symbols]:
        """Its increments at `rows`, within the plan's norms: (rows, width) per segment.

        They are clipped anew for each plan, since it is that plan's norms that it pays by.
        """
        if not increments:
            return zeros_for(context, rows)
        _, declared_rows = self._declared(context)
        declared = Batch(context.setup, declared_rows)
        by_segment = declared.planes(np.frombuffer(increments, "<f4"))
        positions = declared.positions(rows)
        own = [planes[:, places].T for planes, places in zip(by_segment, positions, strict=True)]
        stream = (context.tag.round, self.number)
        return mechanism.clip(Batch(context.setup, rows), own, plan, stream)

    def _declared(self, context: TaskContext) -> tuple[Declared, Rows]:
        """No union comes first, so it declares when it is first asked in a round."""
        if round_key(context) not in self.state.declared:
            self._declare(context)
        return super()._declared(context)

    def _declare(self, context: TaskContext) -> None:
        try:
            rows, examples = self.worker.declare(context.tag.round)
            # Too many rows for a batch must fail here, and not later where the refusal would show.
            Batch(context.setup, rows)
            _check_rows(context, rows)
        except (RefusalError, ValueError) as refusal:
            self._note(context, refusal)
            rows = _NO_ROWS
            examples = 0
        declared = Declared.of(rows, examples, counted=None)
        self.state.declared = {round_key(context): declared}
        # Increments of other rows might not fit these, and that refusal would show.
        self.state.done = None

    def _wanted(self, context: TaskContext, plan: Plan) -> Rows:
        """Those of its rows that are selected, or none if it could not send them."""
        transfer = transfer_of(context.setup, plan)
        _, declared_rows = self._declared(context)
        rows = transfer.union.among(declared_rows)
        try:
            transfer.check(rows)
        except RowsRefusalError as refusal:
            self._note(context, refusal)
            return _NO_ROWS
        return rows

    def _increments(self, context: TaskContext, plan: Plan, rows: Rows) -> bytes:
        """Train, and give a vector of float32 over all its declared rows, or no bytes for zeros.

        `rows` are the declared rows that it can read. The app gets zeros for the others.
        """
        declared, declared_rows = self._declared(context)
        batch = Batch(context.setup, declared_rows)
        values = [np.zeros((len(part.rows), part.code.width), np.int32) for part in batch.parts]
        examples = declared.examples if len(rows) else 0
        try:
            read = values_of(batch, transfer_of(context.setup, plan).read(context, rows))
        except RowsRefusalError as refusal:
            self._note(context, refusal)
            examples = 0
        else:
            for part, places, known in zip(values, batch.positions(rows), read, strict=True):
                part[places] = known

        update = self._train_or_stand_still(context, declared_rows, values, examples)
        if update.decayed and not self.state.told_of_decay:
            self.state.told_of_decay = True
            log.info("%s: %s", self.address, DECAY_NOTE)
        return b"".join(part.T.astype("<f4").tobytes() for part in update.increments)

    def _train_or_stand_still(
        self,
        context: TaskContext,
        rows: Rows,
        values: list[NDArray[np.int32]],
        examples: float | None,
    ) -> Update:
        """The app's update, or that of a client without data if the app fails."""
        try:
            update = self.worker.train(context.tag.round, rows, values, examples)
            if not all(np.isfinite(part).all() for part in update.increments):
                raise RefusalError(ProblemKind.REJECTED, "its update has NaN or infinity")
            sizes = [part.size for part in update.increments]
            if sizes and sizes != [part.size for part in values]:
                raise RefusalError(ProblemKind.REJECTED, "its update does not fit its rows")
        except RefusalError as refusal:
            self._note(context, refusal)
            # With no examples, no handler is called. If this fails too, the cause is the node and
            # not the data, and so that refusal may leave.
            return self.worker.train(context.tag.round, rows, values, examples=0)
        return update

    def _score(self, context: TaskContext, rows: Rows, values: list[NDArray[np.int32]]) -> Update:
        """The summed metrics are outside the budget, but one client's failure must not show."""
        try:
            update = super()._score(context, rows, values)
            # Metrics that fit no tally must fail here, and not later where the refusal would show.
            tally.measurements(update.examples, update.metrics, clients=1)
        except (RefusalError, ValueError) as refusal:
            self._note(context, refusal)
            return Update(examples=0, metrics={})
        return update

    def _note(self, context: TaskContext, refusal: Exception) -> None:
        log.warning(
            "In round %d, %s answers with zeros, and for privacy tells nobody why: %s",
            context.tag.round,
            self.address,
            refusal,
        )


def _check_rows(context: TaskContext, rows: Rows) -> None:
    """A false layout can turn some of an app's ids into rows that would fail at a later step."""
    is_rising = (rows[1:] > rows[:-1]).all()
    if not is_rising or (rows >= context.setup.rows).any():
        raise RefusalError(ProblemKind.MISTAKE, "its rows do not fit the model's layout")


def _is_free(phase: Phase, plan: Plan) -> bool:
    """A void write or selection has only zeros, and an evaluation is outside the budget."""
    if phase in (Phase.SELECT, Phase.WRITE):
        return plan.weights.void
    return phase is Phase.EVALUATE


def _cost_of(phase: Phase, plan: Plan) -> float:
    """What an answer costs. A union or a weighing has no noise, and so no budget covers it."""
    if not plan.noise or phase not in (Phase.SELECT, Phase.WRITE):
        raise ValueError("with privacy, it answers only sums that get noise")
    return plan.noise.cost


def _privacy_of(context: TaskContext) -> Privacy:
    if context.parameters.privacy is None:
        raise ValueError("with privacy, it answers only sums that get noise")
    return context.parameters.privacy
