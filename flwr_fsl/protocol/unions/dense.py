"""The paper's union: a vector with cₖ at each row that a client needs, and zero elsewhere."""

import numpy as np

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import Plan, Setup
from flwr_fsl.protocol.unions.multipliers import Multipliers
from flwr_fsl.protocol.vectors import VectorFormat


def union_field(setup: Setup, clients: int) -> Field:
    """The union needs only a prime above the number of clients: one byte a row, or two."""
    prime = min(setup.prime, 251 if clients < 251 else 65_521)
    if prime <= clients:
        raise ValueError(f"GF({prime}) is too small to count {clients} clients")
    return Field(prime)


class DenseUnion:
    def __init__(self, setup: Setup, plan: Plan) -> None:
        field, seeded = union_field(setup, plan.clients), setup.parameters.seeded
        self.vectors = VectorFormat(field, setup.rows, tally.SHORT, seeded)
        self.multipliers = Multipliers(field, setup.rows, seeded)

    def fill(self, main: Symbols, rows: Rows, multipliers: Symbols | None, random: Source) -> None:
        assert multipliers is not None
        main[rows] = multipliers

    def open(self, total: Symbols) -> tuple[Rows, Symbols]:
        rows = np.flatnonzero(total != 0).astype(np.uint32)
        return rows, total[rows]
