"""What a client remembers from one request to the next. It may be a new process for each."""

import msgspec

from flwr_fsl.coding.field import Symbols
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.messages import Blob
from flwr_fsl.protocol.privacy.accounting import Budget
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.weighting import Declared


class Done(msgspec.Struct):
    """Finished work, kept so that a repeated phase masks it again and does not redo it."""

    key: str  # which work it is
    tally: Blob
    increments: Blob  # as float32, or empty for zeros

    @property
    def counts(self) -> Symbols:
        return tally.FIELD.parse(self.tally.data, tally.LONG)


class ClientState(msgspec.Struct):
    attempts: Attempts = msgspec.field(default_factory=Attempts)
    declared: dict[str, Declared] = {}  # by `round_key`
    done: Done | None = None
    counts: list[int | float] = []  # of examples, in its last two rounds
    # Only a client with privacy uses these.
    budget: Budget = msgspec.field(default_factory=Budget)
    told_of_decay: bool = False

    def steady_count(self) -> float | None:
        """The example count of its last rounds, or None if they differ or there were none."""
        return self.counts[0] if len(set(self.counts)) == 1 else None


def round_key(context: TaskContext, offset: int = 0) -> str:
    """Names the task's round, or one so many after it, in this session and for this model's shape.

    If rows were kept for one shape and used in another, a refusal would show which they are.
    """
    shape = [(segment.rows, segment.width) for segment in context.setup.segments]
    return f"{shape}/{context.tag.session}/{context.tag.round + offset}"
