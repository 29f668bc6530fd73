"""What the roles ask of durable storage. `flwr_fsl.storage` provides it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import msgspec

from flwr_fsl.coding.field import Symbols
from flwr_fsl.errors import FSLError
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.extent import Extent
from flwr_fsl.protocol.messages import Commit, Growth, Phase, Setup, Stage, Status


class StoreError(FSLError):
    """The store cannot be used just now. All that it committed is intact."""


class DamagedError(FSLError):
    """These rows are missing or fail their checksums."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(f"{len(rows)} of its rows are damaged")
        self.rows = rows


@dataclass(repr=False)
class Shares:
    """One database's shares of some rows of one segment."""

    rows: Rows
    versions: Rows
    planes: Symbols  # (share_planes, rows)


class Store(Protocol):
    """One database's shares. `owner` names the model, the code and the database.

    It knows rows by their slots, which `Extent` gives out.
    """

    def status(self, owner: str | None = None) -> Status:
        """How far the store has come. Refuses if it belongs to another owner."""

    def owner(self) -> str | None:
        """Whose shares it holds, or None if it is empty."""

    def read(self, rows: Rows, planes: int) -> Shares:
        """The shares of these rows. Raises `DamagedError` for any that are missing or corrupt."""

    def stage(
        self, owner: str, commit: Commit, parent: Commit | None, shares: Sequence[Shares]
    ) -> None:
        """Keep the write that follows `parent` on the side, in place of any other."""

    def commit(self, commit: Commit) -> None:
        """Apply the staged write, whole, if it is this one."""

    def install(self, owner: str, shares: Sequence[Shares], completes: Commit | None) -> None:
        """Put in repaired shares."""

    def load(self, owner: str, shares: Sequence[Shares], completes: Commit | None) -> None:
        """Put in first shares. The store is not whole again until `completes` says so."""

    def extent(self) -> Extent:
        """Which rows it has, and in which slots."""

    def set_extent(self, owner: str, extent: Extent) -> None:
        """Replace the extent, durably. No share changes."""


class Events(msgspec.Struct):
    """Counts since the model was first shared."""

    client_dropouts: int = 0
    late_answers: int = 0
    router_replacements: int = 0
    database_dropouts: int = 0
    repairs: int = 0
    rejected_updates: int = 0
    retries: int = 0
    clipped: int = 0
    skipped_rounds: int = 0
    liars: list[int] = []


class Rounding(msgspec.Struct):
    """Root mean squares over the clients, in units of the last fixed-point place."""

    error: float
    step: float  # of their weighted increments


class Entry(msgspec.Struct):
    """The public record of one committed round."""

    commit: Commit
    clients: list[str] = []  # those whose increments are in the sum
    union: int = 0  # how many rows the round wrote
    examples: int | float = 0  # Σn
    train_metrics: dict[str, float | list[float]] = {}
    evaluate_metrics: dict[str, float | list[float]] | None = None
    events: Events = msgspec.field(default_factory=Events)
    # The next three are by array, and list only the arrays that fixed point served badly.
    clipped: dict[int, int] = {}  # how many increments were out of range
    clamped: dict[int, int] = {}  # how many weights were out of range
    coarse: dict[int, Rounding] = {}  # how much of the increments was lost to rounding
    decayed: bool = False  # whether weight decay on undeclared rows was left out


class Calibration(msgspec.Struct, tag=True):
    """The noise of a run with privacy, as multiples of an answer's largest norm. It is set once."""

    per_round: int  # the clients, by whose number every increment is divided
    multiplier: float
    selection_multiplier: float | None  # None if no table needs a selection


class Invited(msgspec.Struct, tag=True):
    """These clients are offered a turn in an attempt at this sum. That alone costs nothing."""

    round: int
    phase: Phase
    clients: list[str]


class Charge(msgspec.Struct, tag=True):
    """These clients have each paid this for an answer.

    In a journal of format 2, the record says only that they were asked.
    """

    clients: list[str]
    cost: float


class Unusable(msgspec.Struct, tag=True):
    """The databases could not use the answers that these clients have just given."""

    clients: list[str]


class Selected(msgspec.Struct, tag=True):
    """The rows that the run may change."""

    rows: bytes  # as `pack_rows` has them
    votes: bytes = b""  # as `pack_votes` has them. It is empty if they are not known


class Gap(msgspec.Struct, tag=True):
    """The journal was rebuilt here, and earlier charges are lost."""


PrivacyRecord: TypeAlias = Calibration | Invited | Charge | Unusable | Selected | Gap


class Journal(Protocol):
    """The coordinator's record. A round is committed at the moment that it is appended here."""

    entries: list[Entry]  # by round; round 0 is the first sharing
    versions: Rows  # the round that last wrote each row
    privacy: list[PrivacyRecord]

    def append(self, entry: Entry, rows: Rows) -> None:
        """Commit the next round, which has written these rows."""

    def grow(self, setup: Setup) -> None:
        """Commit a growth to this set-up. `versions` and the selected rows are numbered anew."""

    def stage_after(self, growth: Growth | None) -> Stage | None:
        """The stage that this growth led to, or None if the journal has no such growth."""

    def amend(self, entry: Entry) -> None:
        """Store what has been added to an entry since."""

    def routed(self, round: int, phase: Phase) -> list[list[str]]:
        """The clients of each attempt at this sum that has reached its routers."""

    def add_routed(self, round: int, phase: Phase, clients: list[str]) -> None:
        """Note, durably, that an attempt with these clients is about to reach its routers."""

    def add_privacy(self, record: PrivacyRecord) -> None:
        """Append a record to `privacy`, durably."""
