"""Catches a handler that reads undeclared rows, by running it again with NaN in their place."""

import logging
import math
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from flwr.app import ArrayRecord, RecordDict

from flwr_fsl.flower.records import from_record, records_of
from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError
from flwr_fsl.submodels.layout import Arrays
from flwr_fsl.submodels.local_model import LocalModel

log = logging.getLogger("flwr.fsl")


class RandomStates:
    """The states of Python's, NumPy's and torch's global generators at one moment."""

    def __init__(self) -> None:
        self._python_state = random.getstate()
        self._numpy_state = np.random.get_state()
        # An app that has not imported torch must not pay for importing it here.
        self._torch = sys.modules.get("torch")
        self._torch_state = self._torch.get_rng_state() if self._torch else None

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """Within the block, the generators draw what they drew from that moment on."""
        present = RandomStates()
        self._restore()
        try:
            yield
        finally:
            present._restore()

    def _restore(self) -> None:
        random.setstate(self._python_state)
        np.random.set_state(self._numpy_state)
        if self._torch:
            self._torch.set_rng_state(self._torch_state)


def arrays_in(reply: RecordDict) -> Arrays:
    """The arrays in a train handler's reply, which has one ArrayRecord."""
    return from_record(records_of(reply, ArrayRecord)[0])


def check_reads(
    model: LocalModel, real: RecordDict, again: Callable[[LocalModel], RecordDict]
) -> None:
    """Refuse a handler whose reply depends on the filler.

    `real` is its reply for `model`, and `again` runs it on another model from the same state.
    """
    for table in model.filled:
        try:
            trial = again(model.refilled(table, factor=math.nan))
        except RefusalError:
            raise _reads(table) from None
        if _count_nans(model, trial) > _count_nans(model, real):
            raise _reads(table)
        if _have_same_arrays(model, real, trial):
            continue
        # A NaN that reaches no output can still steer a choice, such as that of the hardest
        # negative. A changed reply shows that, but only if the handler otherwise repeats itself.
        if _have_same_arrays(model, real, again(model)):
            raise _reads(table)
        log.warning(
            "The train handler does not repeat itself, so check_reads sees only the "
            "undeclared rows of %s whose values reach its reply. Seed it to see all",
            table,
        )


def _count_nans(model: LocalModel, reply: RecordDict) -> int:
    """How many NaNs a reply has in its metrics and its arrays, without the undeclared rows."""
    values = model.declared_part(arrays_in(reply))
    for record in reply.metric_records.values():
        values += [np.asarray(metric) for metric in record.values()]
    return sum(int(np.isnan(value).sum()) for value in values)


def _have_same_arrays(model: LocalModel, one: RecordDict, other: RecordDict) -> bool:
    """Undeclared rows are not compared. Nor are metrics, since one of them may be a time."""
    ones_arrays = model.declared_part(arrays_in(one))
    others_arrays = model.declared_part(arrays_in(other))
    return all(map(np.array_equal, ones_arrays, others_arrays))


def _reads(table: str) -> RefusalError:
    return RefusalError(
        ProblemKind.MISTAKE,
        f"its handler reads rows of {table} that its rows function did not declare, and those "
        "hold only a filler. Declare every row that it looks up, also under no_grad",
    )
