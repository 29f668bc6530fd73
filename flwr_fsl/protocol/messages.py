"""All that the parties say to each other. Only an envelope's body is ever secret."""

import hashlib
from enum import StrEnum
from typing import Annotated, Protocol, TypeAlias

import msgspec
from msgspec import Meta, field

from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.coding.gaussian import MAX_SIGMA
from flwr_fsl.protocol.parameters import MAX_CLIENTS, MAX_DATABASES, Parameters

MAX_ROWS = 2**30
MAX_WIDTH = 2**16
MAX_ARRAYS = 2**20
MAX_BOUND = 2**16
MAX_CELLS = 2**26
MAX_SERVER_LR = 1e9

Address: TypeAlias = Annotated[str, Meta(max_length=128)]
Index: TypeAlias = Annotated[int, Meta(ge=0, lt=MAX_DATABASES)]
Count: TypeAlias = Annotated[int, Meta(ge=0)]
Round: TypeAlias = Annotated[int, Meta(ge=0, lt=2**31)]
Groups: TypeAlias = tuple[tuple[Address, ...], ...]  # the set S of the clients in a sum, by group
# How many values each of the model's arrays has. They lie end to end, row after row.
Sizes: TypeAlias = Annotated[tuple[Count, ...], Meta(max_length=MAX_ARRAYS)]
# With own rows, the most rows of each segment that a client may need. 0 means that all of its rows
# in the union travel to every client. The paper's transfer has no bounds at all.
Bounds: TypeAlias = tuple[Annotated[int, Meta(ge=0, le=MAX_BOUND)], ...]

OWNER = "owner"
COORDINATOR = "coordinator"
_DATABASE = "database-"


def database_address(index: int) -> str:
    return f"{_DATABASE}{index}"


def database_index(address: str) -> int | None:
    """The index in a database's address, or None for any other party."""
    digits = address.removeprefix(_DATABASE)
    return int(digits) if digits != address and digits.isdecimal() else None


class Blob:
    """Bytes that never show in a repr, and that travel beside the header when they are large."""

    __slots__ = ("data",)

    def __init__(self, data: bytes = b"") -> None:
        self.data = data

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Blob) and self.data == other.data

    def __hash__(self) -> int:
        return hash(self.data)

    def __repr__(self) -> str:
        return f"<{len(self.data)} bytes>"


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Segment(Record, frozen=True):
    """A run of rows of one width. Rows are numbered through all segments in order."""

    rows: Annotated[int, Meta(ge=1, le=MAX_ROWS)]
    width: Annotated[int, Meta(ge=1, le=MAX_WIDTH)]


class Setup(Record, frozen=True):
    """What stays the same for the life of one stored model."""

    model: Address
    parameters: Parameters
    segments: tuple[Segment, ...]
    prime: Annotated[int, Meta(ge=3, le=MERSENNE_31)] = MERSENNE_31

    def __post_init__(self) -> None:
        if not 1 <= self.rows <= MAX_ROWS:
            raise ValueError(f"a model has from 1 to {MAX_ROWS} rows, not {self.rows}")

    @property
    def rows(self) -> int:
        return sum(segment.rows for segment in self.segments)


class Commit(Record, frozen=True):
    """One write. The id tells apart the attempts at the same round."""

    round: Round
    id: Address


class Phase(StrEnum):
    UNION = "union"
    SELECT = "select"  # with privacy, takes the place of all the run's unions
    WEIGH = "weigh"  # sums the example counts where clients learn them only by training
    WRITE = "write"
    EVALUATE = "evaluate"
    STORAGE = "upkeep"  # first sharing, checks, repair and export. Sealed models hold this word


class Tag(Record, frozen=True):
    """Names one attempt. Attempts count up through a session, which is one coordinator's life."""

    session: Address
    round: Round
    phase: Phase
    attempt: Count

    def commit(self, encoding: str = "") -> Commit:
        """`encoding` tells apart the codings of one sum, whose shares do not fit together."""
        return Commit(self.round, f"{self.session[:64]}/{self.attempt}/{encoding}")


class EnvelopeKind(StrEnum):
    """What an envelope holds."""

    FACTOR = "factor"  # client → team: what the team deals as its multipliers
    MULTIPLIER = "multiplier"  # dealer → all clients
    MASK = "mask"  # dealer → client, or client → team
    READ = "read"  # database → all clients, or the owner
    # With own rows:
    KEY = "key"  # reading database → all clients: its key, and its planes of the rows read whole
    CIPHER = "cipher"  # reading database → all dealers: its other planes, under that key
    QUERY = "query"  # client → team: a subset of each bin
    FETCHED = "fetched"  # dealer → client: the XOR of each subset
    ROOT = "root"  # client → team: its seed of the point functions
    POINTS = "points"  # client → all dealers: their corrections
    # In every sum:
    ANSWER = "answer"  # client → its group's databases
    PAD = "pad"  # client → all databases
    SUM = "sum"  # group's database → router
    CLOSING = "closing"  # dealer → router
    ROUTED = "routed"  # router → all databases; in a write, only the tally
    SHARE = "share"  # router → one database: its share of a write
    LOAD = "load"  # coordinator → database: shares of the initial model
    HELP = "help"  # helper → carrier
    REPAIRED = "repaired"  # carrier → database


class Envelope(Record, frozen=True, omit_defaults=True):
    kind: EnvelopeKind = field(name="step")  # Sealed models have it under that name.
    sender: Address
    receivers: tuple[Address, ...]
    body: Blob
    # When sealed: the body's key, wrapped for each receiver, and a hash that pins that key.
    keys: tuple[Blob, ...] = ()
    commitment: Blob | None = None

    def only_for(self, receiver: str) -> "Envelope":
        position = self.receivers.index(receiver)
        keys = self.keys[position : position + 1]
        return Envelope(self.kind, self.sender, (receiver,), self.body, keys, self.commitment)


class Reading(Record, frozen=True):
    """Rows, the databases that give them out, and a hash of the versions that they need."""

    rows: Blob
    readers: tuple[Index, ...]
    versions: int
    gaps: Index = 0  # so many of the last seats are empty, and are decoded as erasures

    @property
    def asked(self) -> tuple[int, ...]:
        return self.readers[: len(self.readers) - self.gaps]


class WeightTotals(Record, frozen=True, omit_defaults=True):
    """The totals by which the clients of a write weigh their increments."""

    examples: Count | Annotated[float, Meta(ge=0, le=2**62)] = 0  # Σn
    weighed: bool = False  # whether Σn was summed after training
    products: Blob | None = None  # cₖ·countₖ over the union, for per_row
    void: bool = False  # the round is given up, and every client answers with zeros


class Noise(Record, frozen=True):
    """What makes a sum differentially private: for each array, in whole units of its last place.

    An answer's values, each divided by its array's `norms`, have a Euclidean norm of at most 1.
    """

    norms: tuple[Annotated[int, Meta(ge=1, le=MERSENNE_31 // 4)], ...]
    sigmas: tuple[Annotated[int, Meta(ge=1, le=MAX_SIGMA)], ...]  # of each dealer's noise
    # In a selection, for each segment: the sum that a row needs. With None it needs no vote.
    thresholds: tuple[int | None, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < len(self.norms) == len(self.sigmas):
            raise ValueError("the noise needs a norm and a scale for each array")

    @property
    def cost(self) -> float:
        """What one answer takes from a budget: ρ of zero-concentrated differential privacy."""
        return (
            max(norm / sigma for norm, sigma in zip(self.norms, self.sigmas, strict=True)) ** 2 / 2
        )


class Plan(Record, frozen=True, omit_defaults=True):
    """Who does what in one attempt at a masked sum. It is the same for every party."""

    databases: tuple[Index, ...]  # those that take part from the start
    dealers: tuple[tuple[Index, ...], ...]  # J + 1 teams
    # For each group, the team that adds up its answers.
    group_teams: tuple[tuple[Index, ...], ...] = field(name="holders")
    clients: Annotated[int, Meta(ge=1, le=MAX_CLIENTS)]
    reading: Reading | None
    weights: WeightTotals = WeightTotals()
    arrays: Sizes = ()  # of a write
    bounds: Bounds = ()
    round: Round = 0  # salts the public hashes
    # Of a union's sketch, if it has one.
    cells: Annotated[int, Meta(ge=0, le=MAX_CELLS, multiple_of=3)] = 0
    server_lr: Annotated[float, Meta(gt=0, le=MAX_SERVER_LR)] = 1.0
    noise: Noise | None = None
    # Of a rehearsal, which is void and free: what an answer will cost in the sum that it precedes.
    rehearsed_cost: Annotated[float, Meta(ge=0)] = 0.0


class Cohort(Record, frozen=True):
    """The set S as a router knows it."""

    digest: Blob
    groups: Annotated[tuple[Index, ...], Meta(min_length=1)]  # those that have clients

    @classmethod
    def of(cls, groups: Groups) -> "Cohort":
        digest = hashlib.sha256(msgspec.msgpack.encode(groups)).digest()
        return cls(Blob(digest), tuple(index for index, group in enumerate(groups) if group))


class Order(Record, frozen=True, tag=True):
    pass


class Seed(Order, frozen=True):
    plan: Plan


class Deal(Order, frozen=True):
    plan: Plan
    clients: tuple[Address, ...]
    seeder: Address = ""


class Query(Order, frozen=True):
    plan: Plan


class Fetch(Order, frozen=True):
    plan: Plan
    clients: tuple[Address, ...]
    liars: tuple[Index, ...] = ()  # readers whose ciphertext is taken as zeros


class Answer(Order, frozen=True):
    plan: Plan
    group: Index


class Collect(Order, frozen=True):
    """Add up these clients' answers ahead of the closing, so that the coordinator can drop them."""

    plan: Plan
    groups: Groups


class Inspect(Order, frozen=True):
    """Name those of these clients whose envelopes could not be closed, and change nothing.

    With privacy, this comes before `Collect` and `Close`. A dealer closes its masks only once,
    so a faulty client that is found any later would make all the others answer and pay again.
    """

    plan: Plan
    groups: Groups


class Close(Order, frozen=True):
    plan: Plan
    groups: Groups
    routers: dict[Index, Address]


class Route(Order, frozen=True):
    plan: Plan
    group: Index
    cohort: Cohort

    @property
    def first(self) -> bool:
        return self.group == self.cohort.groups[0]

    @property
    def last(self) -> bool:
        return self.group == self.cohort.groups[-1]


class Open(Order, frozen=True):
    plan: Plan
    groups: Groups
    routers: dict[Index, Address]


class Serve(Order, frozen=True):
    reading: Reading
    receivers: tuple[Address, ...]


class Read(Order, frozen=True, tag="Feed"):
    """Evaluate one piece of the model that is not the last."""

    reading: Reading


class Help(Order, frozen=True):
    target: Index
    pieces: dict[Address, Reading]  # by carrier


class Carry(Order, frozen=True):
    target: Index
    reading: Reading


class Piece(Record, frozen=True):
    rows: Blob
    versions: Blob


class Install(Order, frozen=True):
    pieces: dict[Address, Piece]  # by sender
    completes: Commit | None  # with these pieces the store is whole as of this write
    initial: bool = False


class Check(Order, frozen=True):
    scan: bool = False


class Recall(Order, frozen=True):
    pass


class Task(Record, frozen=True):
    tag: Tag
    order: (
        Seed
        | Deal
        | Query
        | Fetch
        | Answer
        | Inspect
        | Collect
        | Close
        | Route
        | Open
        | Serve
        | Read
        | Help
        | Carry
        | Install
        | Check
        | Recall
    )
    inbox: tuple[Envelope, ...] = ()


class Request(Record, frozen=True):
    setup: Setup
    head: Commit | None  # the last committed write: any request tells a database to apply it
    tasks: tuple[Task, ...]


class ProblemKind(StrEnum):
    FAILED = "failed"  # the party cannot do this task
    REJECTED = "rejected"  # the client's update is unusable
    UNDECIDED = "undecided"  # too little came from the databases
    MISTAKE = "mistake"  # the client's app breaks a rule
    SPENT = "spent"  # the client's privacy budget does not cover the answer
    DISAGREEMENT = "disagreement"  # the databases differ by more than A liars explain


class Problem(Record, frozen=True):
    kind: ProblemKind
    text: str


class Opened(Record, frozen=True):
    """The public part of a sum."""

    tally: Blob
    rows: Blob
    products: Blob
    staged: Commit | None = None
    overflow: Count = 0  # about how many rows the union has, if its sketch was too small


class Recalled(Record, frozen=True):
    model: Address
    whole: Commit
    versions: Blob


class Outcome(Record, frozen=True):
    outbox: tuple[Envelope, ...] = ()
    problem: Problem | None = None
    opened: Opened | None = None
    recalled: Recalled | None = None
    outvoted: tuple[Index, ...] = ()  # from clients
    silent: tuple[Address, ...] = ()  # from databases: clients whose envelopes were unusable
    damaged: Blob | None = None  # from databases: rows that failed their checks


class Status(Record, frozen=True):
    whole: Commit | None = None  # every row is right as of this write
    applied: Commit | None = None  # the last write taken, even by a stale database


class Reply(Record, frozen=True):
    outcomes: tuple[Outcome, ...] = ()
    status: Status | None = None
    problem: Problem | None = None  # the whole request was refused


class Party(Protocol):
    def handle(self, request: Request) -> Reply: ...
