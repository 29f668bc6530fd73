"""What a party tells the coordinator. All of it is public, but for the envelopes' bodies."""

from enum import StrEnum
from typing import Protocol

from flwr_fsl.protocol.messages.addresses import Address
from flwr_fsl.protocol.messages.envelopes import Envelope
from flwr_fsl.protocol.messages.limits import Count, Index
from flwr_fsl.protocol.messages.model import Commit, Growth, Stage
from flwr_fsl.protocol.messages.orders import Request
from flwr_fsl.protocol.messages.records import Blob, Record


class ProblemKind(StrEnum):
    """Why a party refused. The coordinator chooses by this how to go on."""

    FAILED = "failed"  # The party cannot do this task.
    REJECTED = "rejected"  # The client's update is unusable.
    UNDECIDED = "undecided"  # Too little came from the databases.
    MISTAKE = "mistake"  # The client's app breaks a rule.
    SPENT = "spent"  # The client's privacy budget does not cover the answer.
    DISAGREEMENT = "disagreement"  # The databases differ by more than A liars explain.


class Problem(Record, frozen=True):
    """A refusal. Its text goes into the coordinator's log."""

    kind: ProblemKind
    text: str


class Opened(Record, frozen=True, omit_defaults=True):
    """The public part of a sum. Every honest database reports the same."""

    # The summed counts and metrics.
    tally: Blob
    # In a union or a selection, the rows that were found.
    rows: Blob
    # In a union for `per_row`: at each of those rows, cₖ times the number of clients that need it.
    products: Blob
    # In a write, the name under which the database has staged its new shares.
    staged: Commit | None = None
    # If a union's sketch was too small: about how many rows the union has.
    overflow: Count = 0
    # In a selection: the noisy vote of each row that was found.
    votes: Blob | None = None


class Recalled(Record, frozen=True):
    """What a database holds, from which a lost journal is rebuilt."""

    model: Address  # the model's id
    whole: Commit  # Every row is right as of this write.
    versions: Blob  # the round in which each row was last written
    stage: Stage  # how many rows it has


class Outcome(Record, frozen=True):
    """What came of one task. If it has a problem, its outbox is empty."""

    outbox: tuple[Envelope, ...] = ()
    problem: Problem | None = None
    opened: Opened | None = None
    recalled: Recalled | None = None
    # From a client: the databases whose envelopes it had to correct.
    outvoted: tuple[Index, ...] = ()
    # From a database: the parties whose envelopes were missing or unusable.
    silent: tuple[Address, ...] = ()
    # From a database: the rows of its store that failed their checks.
    damaged: Blob | None = None


class Status(Record, frozen=True):
    """Where a database's store stands."""

    whole: Commit | None = None  # Every row is right as of this write.
    applied: Commit | None = None  # This is the last write that it took, even if it is stale.
    growth: Growth | None = None  # It has the rows of this growth, and of none after it.


class Reply(Record, frozen=True):
    """An outcome for each task of a request, or else the problem with the whole request."""

    outcomes: tuple[Outcome, ...] = ()
    status: Status | None = None
    problem: Problem | None = None


class Party(Protocol):
    """A client or a database, as the coordinator sees it."""

    def handle(self, request: Request) -> Reply: ...
