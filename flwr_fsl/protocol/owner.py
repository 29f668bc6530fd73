"""The model's owner, who decodes the shares that the databases address to it."""

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.desk import Desk, RefusalError
from flwr_fsl.protocol.messages import OWNER, Feed, Request


def read_piece(request: Request) -> tuple[Batch, list[NDArray[np.int32]]]:
    """Decode one of `Coordinator.export`'s pieces into fixed point, (rows, width) a segment."""
    (task,) = request.tasks
    if not isinstance(task.order, Feed):
        raise ValueError("a piece holds no shares")
    try:
        batch, planes = Desk(OWNER, request, task).read(task.order.reading)
    except (RefusalError, ValueError) as error:
        raise RunStoppedError(f"The model cannot be read: {error}.") from None
    return batch, [FixedPoint(batch.field).to_values(part)[0].T for part in planes]
