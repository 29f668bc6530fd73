"""A stored model as the protocol sees it: its shape, its parameters and its writes.

A *row* is what the paper's section 2 calls a submodel. There all K rows have L symbols. Here a
model is several segments, each with its own L.
"""

from collections.abc import Sequence
from typing import Annotated, TypeAlias

from msgspec import Meta, field
from msgspec.structs import replace

from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.protocol.messages.addresses import Address
from flwr_fsl.protocol.messages.limits import MAX_ROWS, MAX_WIDTH, Count, Round
from flwr_fsl.protocol.messages.records import Record
from flwr_fsl.protocol.parameters import Parameters

# A new model's id begins with this, and that of an earlier release's model does not. The databases
# keep the id, so the mark outlasts a lost journal.
ROUNDS_BY_ID = "ids."

# How many rows each segment has.
RowCounts: TypeAlias = tuple[Annotated[int, Meta(ge=1, le=MAX_ROWS)], ...]


class Segment(Record, frozen=True):
    """A run of rows of one width. Rows are numbered through all segments in order."""

    rows: Annotated[int, Meta(ge=1, le=MAX_ROWS)]
    width: Annotated[int, Meta(ge=1, le=MAX_WIDTH)]


class Growth(Record, frozen=True):
    """Names one commit that has added rows at the ends of a model's tables."""

    number: Count  # A model's first growth is number 1.
    id: Address  # This tells apart the attempts at the same growth.
    first_rows: RowCounts  # at the first sharing


class Stage(Record, frozen=True):
    """A model's size from one growth to the next. The first stage follows no growth."""

    growth: Growth | None
    rows: RowCounts


class Setup(Record, frozen=True, omit_defaults=True):
    """What only a growth changes in the life of one stored model. Every request carries it.

    Sealed models are bound to its bytes, which must always have `prime`, and have `growth` only
    if there was one. A default is left out of them unless it comes from a factory.
    """

    model: Address  # the model's id
    parameters: Parameters
    segments: tuple[Segment, ...]
    prime: Annotated[int, Meta(ge=3, le=MERSENNE_31)] = field(default_factory=lambda: MERSENNE_31)
    growth: Growth | None = None  # the last one

    def __post_init__(self) -> None:
        if not 1 <= self.rows <= MAX_ROWS:
            raise ValueError(f"a model has from 1 to {MAX_ROWS} rows, not {self.rows}")
        if self.growth and len(self.growth.first_rows) != len(self.segments):
            raise ValueError("a growth adds no segment")

    @property
    def rows(self) -> int:
        return sum(segment.rows for segment in self.segments)

    @property
    def stage(self) -> Stage:
        return Stage(self.growth, rows=tuple(segment.rows for segment in self.segments))

    @property
    def first_rows(self) -> RowCounts:
        """How many rows each segment had at the first sharing."""
        return self.growth.first_rows if self.growth else self.stage.rows

    @property
    def rounds_by_id(self) -> bool:
        """Whether rounding follows a row's id in its segment, rather than its number."""
        return self.model.startswith(ROUNDS_BY_ID)

    def at(self, stage: Stage) -> "Setup":
        """The same model at another stage."""
        pairs = zip(stage.rows, self.segments, strict=True)
        segments = tuple(Segment(rows, segment.width) for rows, segment in pairs)
        return replace(self, segments=segments, growth=stage.growth)

    def grown(self, rows: Sequence[int], id: str) -> "Setup":
        """The same model after one more growth, to so many rows in each segment."""
        number = self.growth.number + 1 if self.growth else 1
        return self.at(Stage(Growth(number, id, self.first_rows), tuple(rows)))


class Commit(Record, frozen=True):
    """Names one write. The id tells apart the attempts at the same round."""

    round: Round
    id: Address
