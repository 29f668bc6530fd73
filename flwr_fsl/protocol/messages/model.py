"""A stored model as the protocol sees it: its shape, its parameters and its writes.

A *row* is what the paper's section 2 calls a submodel. There all K rows have L symbols. Here a
model is several segments, each with its own L.
"""

from typing import Annotated

from msgspec import Meta

from flwr_fsl.coding.field import MERSENNE_31
from flwr_fsl.protocol.messages.addresses import Address
from flwr_fsl.protocol.messages.limits import MAX_ROWS, MAX_WIDTH, Round
from flwr_fsl.protocol.messages.records import Record
from flwr_fsl.protocol.parameters import Parameters


class Segment(Record, frozen=True):
    """A run of rows of one width. Rows are numbered through all segments in order."""

    rows: Annotated[int, Meta(ge=1, le=MAX_ROWS)]
    width: Annotated[int, Meta(ge=1, le=MAX_WIDTH)]


class Setup(Record, frozen=True):
    """What stays the same for the life of one stored model. Every request carries it."""

    model: Address  # the model's id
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
    """Names one write. The id tells apart the attempts at the same round."""

    round: Round
    id: Address
