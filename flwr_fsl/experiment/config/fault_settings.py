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
    client_dropout: Probability = 0.0
    late: Probability = 0.0
    router_dropout: Probability = 0.0
    database_dropout: Probability = 0.0
    destroy_database_at: Annotated[int, msgspec.Meta(ge=1)] | None = None
    liars: Annotated[int, msgspec.Meta(ge=0)] = 0
    lie: Lie = "noise"

    def lying(self, parameters: Parameters, seed: int) -> list[int]:
        return sorted(random.Random(f"{seed} liars").sample(range(parameters.N), self.liars))
