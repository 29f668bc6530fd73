"""The limits on the numbers in a message, which are checked as the message is decoded."""

from typing import Annotated, TypeAlias

from msgspec import Meta

from flwr_fsl.protocol.parameters import MAX_DATABASES

MAX_ROWS = 2**30  # of a model
MAX_WIDTH = 2**16  # of a row, in symbols
MAX_ARRAYS = 2**20  # of a model
MAX_BOUND = 2**16  # on the rows of a table that one client may need
MAX_CELLS = 2**26  # of a sketch
MAX_SERVER_LR = 1e9

# The number of a database or of a group, from 0.
Index: TypeAlias = Annotated[int, Meta(ge=0, lt=MAX_DATABASES)]
Count: TypeAlias = Annotated[int, Meta(ge=0)]
Round: TypeAlias = Annotated[int, Meta(ge=0, lt=2**31)]

# How many values each of the model's arrays has. They lie end to end, row after row.
Sizes: TypeAlias = Annotated[tuple[Count, ...], Meta(max_length=MAX_ARRAYS)]

# With own rows, the most rows of each segment that a client may need. 0 means that all of the
# segment's rows in the union travel to every client. The paper's transfer has no bounds at all.
Bounds: TypeAlias = tuple[Annotated[int, Meta(ge=0, le=MAX_BOUND)], ...]
