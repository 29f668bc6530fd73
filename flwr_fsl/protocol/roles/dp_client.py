"""A client under differential privacy. Nothing leaves it but bounded answers that it has paid for.

Whether it answers must not depend on its data either. So where an ordinary client would refuse
for a reason of its own, this one answers with zeros, and says why only in its own log.
"""

import logging

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Batch, Rows, pack_rows
from flwr_fsl.protocol.messages import Blob, Phase, Plan, ProblemKind
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.privacy import mechanism
from flwr_fsl.protocol.privacy.selection import Selection
from flwr_fsl.protocol.roles.client import (
    DECAY_NOTE,
    Client,
    Done,
    Update,
    round_key,
    values_of,
    zeros_for,
)
from flwr_fsl.protocol.task_context import RefusalError, RowsRefusalError, TaskContext
from flwr_fsl.protocol.transfers.kinds import transfer_of
from flwr_fsl.protocol.vectors import Vector, VectorFormat
from flwr_fsl.protocol.weighting import Declared

log = logging.getLogger("flwr.fsl")

_NO_ROWS = np.zeros(0, np.uint32)


def client_class(parameters: Parameters) -> type[Client]:
    return DPClient if parameters.privacy else Client


class DPClient(Client):
    def _fill(
        self, context: TaskContext, plan: Plan, vectors: VectorFormat, answer: Vector
    ) -> None:
        phase, privacy = context.tag.phase, context.parameters.privacy
        if privacy and plan.rehearsed_cost:
            self.state.budget.check(privacy, plan.rehearsed_cost)
        if phase is Phase.SELECT and plan.weights.void:
            # This is a rehearsal. The answer stays zero, and so costs nothing.
            return
        if phase is Phase.EVALUATE or (phase is Phase.WRITE and plan.weights.void):
            super()._fill(context, plan, vectors, answer)
            return
        if not (privacy and plan.noise and phase in (Phase.SELECT, Phase.WRITE)):
            raise ValueError("with privacy, it answers only sums that get noise")
        self.state.budget.check(privacy, plan.noise.cost)
        if phase is Phase.SELECT:
            Selection(context.setup, plan).fill(answer.main, self._own_rows(context))
        else:
            self._fill_write(context, plan, vectors, answer)
        self.state.budget.charge(privacy, plan.noise.cost)

    def _score(self, context: TaskContext, rows: Rows, values: list[NDArray[np.int32]]) -> Update:
        """Only the sum of the metrics is outside the budget. One client's failure is not."""
        try:
            update = super()._score(context, rows, values)
            tally.measurements(update.examples, update.metrics, 1)
        except (RefusalError, ValueError) as refusal:
            self._note(context, refusal)
            return Update(0, {})
        return update

    def _own_rows(self, context: TaskContext) -> Rows:
        try:
            return self.worker.own_rows()
        except RefusalError as refusal:
            self._note(context, refusal)
            return _NO_ROWS

    def _declared(self, context: TaskContext) -> tuple[Declared, Rows]:
        """No union comes first, so it declares when it is first asked in a round."""
        if (key := round_key(context)) not in self.state.declared:
            try:
                rows, examples = self.worker.declare(context.tag.round)
                Batch(context.setup, rows)  # It refuses too many.
            except (RefusalError, ValueError) as refusal:
                self._note(context, refusal)
                rows, examples = _NO_ROWS, 0
            self.state.declared = {key: Declared(pack_rows(rows), examples, None)}
        return super()._declared(context)

    def _wanted(self, context: TaskContext, plan: Plan) -> Rows:
        """Those of its rows that are selected, or none if it could not send them."""
        transfer = transfer_of(context.setup, plan)
        rows = np.intersect1d(self._declared(context)[1], transfer.union.rows, assume_unique=True)
        try:
            transfer.check(rows)
        except RowsRefusalError as refusal:
            self._note(context, refusal)
            return _NO_ROWS
        return rows

    def _fill_write(
        self, context: TaskContext, plan: Plan, vectors: VectorFormat, answer: Vector
    ) -> None:
        if plan.weights.void:
            super()._fill_write(context, plan, vectors, answer)
            return
        if not plan.noise or len(plan.noise.norms) != max(1, len(plan.arrays)):
            raise ValueError("the noise does not fit the model's arrays")
        rows, key = self._wanted(context, plan), round_key(context)
        if self.state.done is None or self.state.done.key != key:
            self.state.done = Done(key, Blob(), Blob(self._increments(context, plan, rows)))
        rounded, data = zeros_for(context, rows), self.state.done.increments.data
        if data:
            declared = Batch(context.setup, self._declared(context)[1])
            parts = declared.planes(np.frombuffer(data, "<f4"))
            own = [part[:, at].T for part, at in zip(parts, declared.positions(rows), strict=True)]
            stream = context.tag.round, self.number
            rounded = mechanism.clip(Batch(context.setup, rows), own, plan, stream)
        transfer_of(context.setup, plan).write(context, answer.main, rows, rounded, self.random)

    def _increments(self, context: TaskContext, plan: Plan, rows: Rows) -> bytes:
        """A vector over all its declared rows, of which the unselected ones are read as zeros."""
        declared, all_rows = self._declared(context)
        batch, round, examples = (
            Batch(context.setup, all_rows),
            context.tag.round,
            declared.examples,
        )
        values: list[NDArray[np.int32]] = [
            np.zeros((len(own), code.width), np.int32) for code, own in batch.parts
        ]
        try:
            read = values_of(batch, transfer_of(context.setup, plan).read(context, rows))
            for part, at, known in zip(values, batch.positions(rows), read, strict=True):
                part[at] = known
        except RowsRefusalError as refusal:
            self._note(context, refusal)
            examples = 0
        try:
            update = self.worker.train(round, all_rows, values, examples if len(rows) else 0)
            if not all(np.isfinite(part).all() for part in update.increments):
                raise RefusalError(ProblemKind.REJECTED, "its update has NaN or infinity")
        except RefusalError as refusal:
            self._note(context, refusal)
            # This calls no handler. If it fails too, the cause is the node and not the data.
            update = self.worker.train(round, all_rows, values, 0)
        if update.decayed and not self.state.told_of_decay:
            self.state.told_of_decay = True
            log.info("%s: %s", self.address, DECAY_NOTE)
        return b"".join(part.T.astype("<f4").tobytes() for part in update.increments)

    def _note(self, context: TaskContext, refusal: Exception) -> None:
        log.warning(
            "In round %d, %s answers with zeros, and for privacy tells nobody why: %s",
            *(context.tag.round, self.address, refusal),
        )
