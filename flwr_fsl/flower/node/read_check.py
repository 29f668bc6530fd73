"""Catches a handler that reads undeclared rows, by running it again with NaN in their place."""

import logging
import math
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from flwr.app import RecordDict

from flwr_fsl.flower.records import from_record
from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError
from flwr_fsl.submodels.layout import Arrays
from flwr_fsl.submodels.local_model import LocalModel

log = logging.getLogger("flwr.fsl")


class RandomStates:
    """Those of the global generators, so that a second run of a handler draws the same."""

    def __init__(self) -> None:
        self._torch = sys.modules.get("torch")
        self._states = random.getstate(), np.random.get_state()
        self._torch_state = self._torch and self._torch.get_rng_state()

    @contextmanager
    def replayed(self) -> Iterator[None]:
        present = RandomStates()
        self._restore()
        try:
            yield
        finally:
            present._restore()

    def _restore(self) -> None:
        random.setstate(self._states[0])
        np.random.set_state(self._states[1])
        if self._torch:
            self._torch.set_rng_state(self._torch_state)


def arrays_in(reply: RecordDict) -> Arrays:
    return from_record(next(iter(reply.array_records.values())))


def check_reads(
    model: LocalModel, real: RecordDict, again: Callable[[LocalModel], RecordDict]
) -> None:
    def nans(reply: RecordDict) -> int:
        metrics = [value for record in reply.metric_records.values() for value in record.values()]
        values = [*model.declared_part(arrays_in(reply)), *map(np.asarray, metrics)]
        return sum(int(np.isnan(value).sum()) for value in values)

    def is_same(reply: RecordDict) -> bool:
        """Metrics are left out, since one may be a time."""
        ours, theirs = (model.declared_part(arrays_in(own)) for own in (real, reply))
        return all(map(np.array_equal, ours, theirs))

    for table in model.filled:
        try:
            trial = again(model.refilled(table, math.nan))
        except RefusalError:
            raise _reads(table) from None
        # A NaN can also just steer a choice, as of the hardest negative.
        if nans(trial) > nans(real) or (not is_same(trial) and is_same(again(model))):
            raise _reads(table)
        if not is_same(trial):
            log.warning(
                "The train handler does not repeat itself, so check_reads sees only the "
                "undeclared rows of %s whose values reach its reply. Seed it to see all",
                table,
            )


def _reads(table: str) -> RefusalError:
    return RefusalError(
        ProblemKind.MISTAKE,
        f"its handler reads rows of {table} that its rows function did not declare, and those "
        "hold only a filler. Declare every row that it looks up, also under no_grad",
    )
