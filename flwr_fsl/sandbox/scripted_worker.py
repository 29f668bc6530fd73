"""A client's app for the sandbox, which has its results written down in advance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Sizes
from flwr_fsl.protocol.roles.worker import Update


@dataclass
class ScriptedWorker:
    """A `Worker` that trains a model of one segment by looking its rows and increments up."""

    # By round: its rows, and their increments as (rows, width).
    script: Mapping[int, tuple[Rows, NDArray[np.floating]]]
    examples: int = 1
    # Whether it knows its example count before it trains.
    counts_first: bool = True
    # It adds each round to this list as it trains it.
    trained: list[int] = field(default_factory=list)
    # By round: an example count other than `examples`, and a loss to report.
    changes: Mapping[int, int] = field(default_factory=dict)
    losses: Mapping[int, float] = field(default_factory=dict)
    arrays: Sizes = ()
    tables: Sequence[str] = ("table",)

    def count(self, round: int) -> int:
        """Its example count in this round."""
        return self.changes.get(round, self.examples)

    def declare(self, round: int) -> tuple[Rows, int | None]:
        rows, _ = self.script[round]
        examples = self.count(round) if self.counts_first else None
        return rows, examples

    def own_rows(self) -> Rows:
        """It votes for the rows of its first round."""
        rows, _ = self.script[min(self.script)]
        return rows

    def train(
        self, round: int, rows: Rows, values: list[NDArray[np.int32]], examples: float | None
    ) -> Update:
        if examples == 0:
            return Update(examples=0, metrics={})
        self.trained.append(round)
        metrics = {"loss": self.losses[round]} if round in self.losses else {}
        _, increments = self.script[round]
        return Update(self.count(round), metrics, [increments.astype(np.float32)])

    def evaluate(self, round: int, rows: Rows, values: list[NDArray[np.int32]]) -> Update:
        """Its one metric is the sum of the values that it is given."""
        total = float(sum(part.sum() for part in values))
        return Update(self.examples, {"total": total})
