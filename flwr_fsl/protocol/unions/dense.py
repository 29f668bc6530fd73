"""The paper's union: a vector with cₖ at each row that a client needs, and zero elsewhere.

The sum has cₖ times the number of clients that need row k. That is zero just where nobody does,
and tells no more to those who lack cₖ.
"""

import numpy as np

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.unions.multipliers import Multipliers
from flwr_fsl.protocol.vectors import VectorFormat

# These are the largest primes that fit into one byte and into two.
_ONE_BYTE_PRIME = 251
_TWO_BYTE_PRIME = 65_521


def union_field(setup: Setup, clients: int) -> Field:
    """The union needs only a prime above the number of clients, so that no count becomes zero."""
    enough = _ONE_BYTE_PRIME if clients < _ONE_BYTE_PRIME else _TWO_BYTE_PRIME
    prime = min(setup.prime, enough)
    if prime <= clients:
        raise ValueError(f"GF({prime}) is too small to count {clients} clients")
    return Field(prime)


class DenseUnion:
    """A `Union` with one symbol for every row of the model."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        field = union_field(setup, plan.clients)
        seeded = setup.parameters.seeded
        self.vectors = VectorFormat(field, setup.rows, tally.SHORT, seeded)
        self.multipliers = Multipliers(field, setup.rows, seeded)

    def fill(self, main: Symbols, rows: Rows, multipliers: Symbols | None, random: Source) -> None:
        assert multipliers is not None
        main[rows] = multipliers

    def open(self, total: Symbols) -> tuple[Rows, Symbols]:
        rows = np.flatnonzero(total != 0).astype(np.uint32)
        return rows, total[rows]
