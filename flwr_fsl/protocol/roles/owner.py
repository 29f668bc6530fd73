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
        self.liars: set[int] = set()
        self.silent: set[int] = set()  # said to have served, but nothing of theirs opened
        self.clamped: Counter[int] = Counter()  # by array

    def read(self, request: Request) -> tuple[Batch, list[NDArray[np.int32]]]:
        """Decode one of `Coordinator.export`'s pieces into fixed point, (rows, width) a segment."""
        (task,) = request.tasks
        if not isinstance(task.order, Read):
            raise ValueError("a piece holds no shares")
        context, reading = TaskContext(OWNER, request, task), task.order.reading
        try:
            batch, planes = context.read(reading)
        except (RefusalError, ValueError) as error:
            raise RunStoppedError(f"The model cannot be read: {error}.") from None
        values, clamped = precision.clamp(batch, planes, self._arrays)
        self.liars |= context.outvoted
        self.silent |= context.missing(reading)
        self.clamped += Counter(dict(enumerate(clamped)))
        return batch, [part.T for part in values]
