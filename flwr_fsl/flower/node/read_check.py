"""Catches a handler that reads undeclared rows, by running it again with NaN in their place."""

import logging
import random
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError

log = logging.getLogger("flwr.fsl")

# The arrays that would count, and the metrics.
Trained: TypeAlias = tuple[list[NDArray[Any]], list[NDArray[Any]]]


class RandomStates:
    """Those of the global generators, so that each run draws the same."""

    def __init__(self) -> None:
        self._torch = sys.modules.get("torch")
        self._states = random.getstate(), np.random.get_state()
        self._torch_state = self._torch and self._torch.get_rng_state()

    def restore(self) -> None:
        random.setstate(self._states[0])
        np.random.set_state(self._states[1])
        if self._torch:
            self._torch.set_rng_state(self._torch_state)


def check_reads(
    real: Trained,
    tables: Sequence[str],
    again: Callable[[str | None], Trained],
    before: RandomStates,
) -> None:
    """`again` repeats the real run, with NaN in the undeclared rows of the table that it names."""

    def repeated(table: str | None) -> Trained:
        before.restore()
        return again(table)

    after = RandomStates()
    try:
        for table in tables:
            try:
                trial = repeated(table)
            except Exception:
                raise _reads(table) from None
            if _nans(trial) > _nans(real):
                raise _reads(table)
            # A NaN can also just steer a choice, as of the hardest negative.
            if not _same(trial, real):
                if _same(repeated(None), real):
                    raise _reads(table)
                log.warning(
                    "The train handler does not repeat itself, so check_reads sees only the "
                    "undeclared rows of %s whose values reach its reply. Seed it to see all",
                    table,
                )
    finally:
        after.restore()


def _nans(trained: Trained) -> int:
    return sum(int(np.isnan(array).sum()) for part in trained for array in part)


def _same(left: Trained, right: Trained) -> bool:
    """Metrics are left out, since one may be a time."""
    return len(left[0]) == len(right[0]) and all(map(np.array_equal, left[0], right[0]))


def _reads(table: str) -> RefusalError:
    return RefusalError(
        ProblemKind.MISTAKE,
        f"its handler reads rows of {table} that its rows function did not declare, and those "
        "hold only a filler. Declare every row that it looks up, also under no_grad",
    )
