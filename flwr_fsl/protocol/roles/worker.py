"""What a client asks of its own app: which rows it needs, and what training makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Sizes

DECAY_NOTE = (
    "The train handler applies weight decay to whole tables. It takes effect only on the rows "
    "that each client declared, as in a sparse optimiser"
)


@dataclass(repr=False)
class Update:
    """What came of training or evaluating. It leaves the client only under masks."""

    examples: float
    metrics: tally.Metrics
    # The increments are shaped like the values, and in their units. An empty list means zeros.
    increments: Sequence[NDArray[np.float32]] = ()
    # Whether weight decay on undeclared rows was left out of the increments.
    decayed: bool = False


class Worker(Protocol):
    """The client's own data and training. It reports trouble by raising `RefusalError`.

    Values are fixed point, one (rows, width) array for each segment.
    """

    @property
    def arrays(self) -> Sizes:
        """The sizes of the model's shared arrays."""

    @property
    def tables(self) -> Sequence[str]:
        """The names of the first segments, for messages."""

    def declare(self, round: int) -> tuple[Rows, float | None]:
        """The sorted rows that it will train, and its example count if it knows that yet."""

    def own_rows(self) -> Rows:
        """With privacy: the sorted rows of its own data, for the selection."""

    def train(
        self, round: int, rows: Rows, values: list[NDArray[np.int32]], examples: float | None
    ) -> Update:
        """Train the declared rows, on as many examples as were declared."""

    def evaluate(self, round: int, rows: Rows, values: list[NDArray[np.int32]]) -> Update:
        """Take in one piece of the model. Only the update after the last piece is used."""
