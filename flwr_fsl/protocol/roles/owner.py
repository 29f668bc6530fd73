"""The model's owner, who decodes the shares that the databases address to it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol import precision
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.messages import OWNER, Read, Request
from flwr_fsl.protocol.task_context import RefusalError, TaskContext


class Owner:
    """Reads a model whose arrays have these sizes, and notes what was wrong on the way."""

    def __init__(self, arrays: Sequence[int] = ()) -> None:
        self._arrays = arrays
        # The databases whose shares had to be corrected.
        self.liars: set[int] = set()
        # The databases that are said to have served, but of which no envelope opened.
        self.silent: set[int] = set()
        # How many weights were beyond the range, by array.
        self.clamped: Counter[int] = Counter()

    def read(self, request: Request) -> tuple[Batch, list[NDArray[np.int32]]]:
        """Decode one of `Coordinator.export`'s pieces into fixed point, (rows, width) a segment.

        Shares that disagree by more than A liars explain give an error, and never a model.
        """
        (task,) = request.tasks
        if not isinstance(task.order, Read):
            raise ValueError("a piece holds no shares")
        reading = task.order.reading
        context = TaskContext(OWNER, request, task)
        try:
            batch, planes = context.read(reading)
        except (RefusalError, ValueError) as error:
            raise RunStoppedError(f"The model cannot be read: {error}.") from None
        values, clamped = precision.clamp(batch, planes, self._arrays)
        self.liars |= context.outvoted
        self.silent |= context.missing(reading)
        for array, count in enumerate(clamped):
            if count:
                self.clamped[array] += count
        return batch, [part.T for part in values]
