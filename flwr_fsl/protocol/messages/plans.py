"""What all parties to one attempt at a sum are told alike: its name, and who does what in it."""

import hashlib
from enum import StrEnum
from typing import Annotated

import msgspec
from msgspec import Meta, field

from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.coding.gaussian import MAX_SIGMA
from flwr_fsl.protocol.messages.addresses import Address, Groups
from flwr_fsl.protocol.messages.limits import (
    MAX_CELLS,
    MAX_SERVER_LR,
    Bounds,
    Count,
    Index,
    Round,
    Sizes,
)
from flwr_fsl.protocol.messages.model import Commit
from flwr_fsl.protocol.messages.records import Blob, Record
from flwr_fsl.protocol.parameters import MAX_CLIENTS

# A commit's id has only so much of its session's name, so that it stays a valid `Address`.
_SESSION_CHARACTERS = 64


class Phase(StrEnum):
    """What a sum is for. The union and the write are the paper's, and the others are ours."""

    # The rows that any client needs: the paper's FSL-PSU phase, section 6.2.
    UNION = "union"
    # With privacy, a noisy vote on the rows. It takes the place of all the run's unions.
    SELECT = "select"
    # The total of the example counts, where clients learn theirs only by training.
    WEIGH = "weigh"
    # The weighted increments: the paper's FSL-write phase, section 6.3.
    WRITE = "write"
    # The clients' metrics.
    EVALUATE = "evaluate"
    # No sum, but the first sharing, checks, repair and export. Sealed models hold this word.
    STORAGE = "upkeep"


class Tag(Record, frozen=True):
    """Names one attempt. Attempts count up through a session, which is one coordinator's life."""

    session: Address
    round: Round
    phase: Phase
    attempt: Count

    def commit(self, encoding: str = "") -> Commit:
        """The name of this attempt's write.

        `encoding` tells apart the codings of one sum, whose shares do not fit together.
        """
        session = self.session[:_SESSION_CHARACTERS]
        return Commit(self.round, f"{session}/{self.attempt}/{encoding}")


class Reading(Record, frozen=True):
    """Some rows, and the D + 2A databases whose shares of them are decoded."""

    rows: Blob
    readers: tuple[Index, ...]
    # A checksum of the rounds in which the rows were last written. A reader's rows must match it.
    versions: int
    # So many of the last readers are not asked, and their shares are decoded as erasures.
    gaps: Index = 0

    @property
    def asked(self) -> tuple[int, ...]:
        return self.readers[: len(self.readers) - self.gaps]


class WeightTotals(Record, frozen=True, omit_defaults=True):
    """The totals by which the clients of a write weigh their increments."""

    # Σn, the total of the clients' example counts.
    examples: Count | Annotated[float, Meta(ge=0, le=2**62)] = 0
    # Whether Σn was summed after training, so that no count can have changed since.
    weighed: bool = False
    # For `per_row`: at each row k of the union, cₖ times the number of clients that need it.
    products: Blob | None = None
    # With own rows, only this digest of the products is here. Clients fetch those of their rows.
    products_digest: Blob | None = None
    # In a void sum, every client answers with zeros. It is a round that is given up, or a
    # rehearsal: with privacy, a free run of the write or selection that is about to be paid for.
    void: bool = False


class Noise(Record, frozen=True):
    """What makes a sum differentially private: for each array, in whole units of its last place."""

    # An answer's values, each divided by its array's norm, have a Euclidean norm of at most 1.
    norms: tuple[Annotated[int, Meta(ge=1, le=MERSENNE_31 // 4)], ...]
    # The scale of the noise that each dealer adds.
    sigmas: tuple[Annotated[int, Meta(ge=1, le=MAX_SIGMA)], ...]
    # In a selection, for each segment: the sum that a row must pass. With None it needs no vote.
    thresholds: tuple[int | None, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < len(self.norms) == len(self.sigmas):
            raise ValueError("the noise needs a norm and a scale for each array")

    @property
    def cost(self) -> float:
        """What one answer takes from a budget: ρ of zero-concentrated differential privacy.

        An answer may lie wholly in any one array, so the array that is hidden worst sets the cost.
        """
        ratios = [norm / sigma for norm, sigma in zip(self.norms, self.sigmas, strict=True)]
        return max(ratios) ** 2 / 2


class Plan(Record, frozen=True, omit_defaults=True):
    """Who does what in one attempt at a masked sum. It is the same for every party.

    A *team* is 2A + 1 databases that do the work of one. No party takes a plan on trust: see
    `roles.plan_check`.
    """

    # The databases that take part from the start.
    databases: tuple[Index, ...]
    # The J + 1 teams that deal masks. No database is in two of them.
    dealers: tuple[tuple[Index, ...], ...]
    # For each group, the team that adds up its answers. The wire has it under another name.
    group_teams: tuple[tuple[Index, ...], ...] = field(name="holders")
    # How many clients are invited, and so the most that the sum can cover.
    clients: Annotated[int, Meta(ge=1, le=MAX_CLIENTS)]
    # The rows that the clients train or evaluate. A union and a selection have none.
    reading: Reading | None
    weights: WeightTotals = WeightTotals()
    # In a write, the sizes of the model's arrays.
    arrays: Sizes = ()
    # With own rows, the most rows of each segment that a client may need.
    bounds: Bounds = ()
    # In a matrix write of own rows, the four teams that each get half of a client's subsets and
    # half of its values. The dealers are the first two. A write by point functions has none.
    writers: tuple[tuple[Index, ...], ...] = ()
    # With own rows: in a union, that clients send their queries along, and in a sum that reads,
    # that the dealers answer those queries. See `transfers/early_query.py`.
    early_queries: bool = False
    # The round salts the public hashes of sketches and bins.
    round: Round = 0
    # In a union, the size of its sketch. The paper's exact union has 0.
    cells: Annotated[int, Meta(ge=0, le=MAX_CELLS, multiple_of=3)] = 0
    # Clients multiply their increments by this before they round them.
    server_lr: Annotated[float, Meta(gt=0, le=MAX_SERVER_LR)] = 1.0
    # With privacy, every sum that clients pay for has noise.
    noise: Noise | None = None
    # In a rehearsal, what an answer will cost in the sum that follows it. A client that could not
    # pay so much refuses now, while that costs the others nothing.
    rehearsed_cost: Annotated[float, Meta(ge=0)] = 0.0

    @property
    def closers(self) -> tuple[tuple[Index, ...], ...]:
        """The teams that send the routers closings."""
        return self.writers or self.dealers


class Cohort(Record, frozen=True):
    """The set S of the clients in a sum, as a router knows it: by a hash, and not by names."""

    digest: Blob
    # The groups that have clients.
    groups: Annotated[tuple[Index, ...], Meta(min_length=1)]

    @classmethod
    def of(cls, groups: Groups) -> "Cohort":
        digest = hashlib.sha256(msgspec.msgpack.encode(groups)).digest()
        occupied = tuple(index for index, group in enumerate(groups) if group)
        return cls(Blob(digest), occupied)
