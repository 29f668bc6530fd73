"""The `faults.*` keys."""

import random
from typing import Annotated, Literal, TypeAlias

import msgspec

from flwr_fsl.protocol.parameters import Parameters

Probability: TypeAlias = Annotated[float, msgspec.Meta(ge=0, le=1)]
Lie: TypeAlias = Literal[
    "noise", "symbol", "replay", "split", "malformed", "collude", "deny", "stall"
]


class Faults(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The faults to inject into a run of FSL. By default there are none."""

    client_dropout: Probability = 0.0
    late: Probability = 0.0
    router_dropout: Probability = 0.0
    database_dropout: Probability = 0.0
    destroy_database_at: Annotated[int, msgspec.Meta(ge=1)] | None = None  # a round
    liars: Annotated[int, msgspec.Meta(ge=0)] = 0
    lie: Lie = "noise"

    def lying(self, parameters: Parameters, seed: int) -> list[int]:
        """The indices of the databases that lie, which every process works out alike."""
        generator = random.Random(f"{seed} liars")
        return sorted(generator.sample(range(parameters.N), self.liars))
