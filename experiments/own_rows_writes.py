"""Gives a random schedule both writes of own rows, and counts which of them it took."""

import random
from collections import defaultdict
from contextlib import AbstractContextManager
from unittest.mock import patch

from flwr_fsl.protocol.messages import Answer, Phase, Plan, Reply, Request, Setup
from flwr_fsl.protocol.transfers import writes
from flwr_fsl.sandbox.network import Sandbox

_FOUR_TEAMS = 12  # databases, at A = 1
_CHANCE_OF_FOUR_TEAMS = 0.2
# A schedule has one of these as the chance that a round prefers matrices.
_CHANCES_OF_MATRICES = (0, 0.5, 1, 1)


def perhaps_four_teams(seed: int, A: int, N: int) -> int:
    """The number of databases, which at A = 1 is sometimes raised so that matrices are possible."""
    if A == 1 and random.Random(f"teams {seed}").random() < _CHANCE_OF_FOUR_TEAMS:
        return max(N, _FOUR_TEAMS)
    return N


class Writes:
    """A schedule's tables are so small that by their cost, point functions would always win.

    So chance takes the place of the cost. Faults decide the rest, as in a real run.
    """

    def __init__(self, sandbox: Sandbox, seed: int) -> None:
        self._seed = seed
        self._chance = random.Random(f"writes {seed}").choice(_CHANCES_OF_MATRICES)
        self._taken = defaultdict[int, set[str]](set)  # by round
        self._deliver = sandbox.deliver
        sandbox.deliver = self._watch

    def by_chance(self) -> AbstractContextManager:
        return patch.object(writes, "matrices_are_cheaper", self._prefers_matrices)

    def counts(self) -> dict[str, int]:
        """Each is 1 if it holds for this run, so that their totals count runs."""
        taken = set().union(*self._taken.values())
        facts = {
            "by_points": "points" in taken,
            "by_matrices": "matrices" in taken,
            "switched_writes": len(taken) > 1,
            "switched_within_a_round": any(len(kinds) > 1 for kinds in self._taken.values()),
        }
        return {name: 1 if holds else 0 for name, holds in facts.items()}

    def _prefers_matrices(self, setup: Setup, plan: Plan) -> bool:
        return random.Random(f"writes {self._seed} {plan.round}").random() < self._chance

    def _watch(self, party: str, request: Request) -> Reply:
        for task in request.tasks:
            is_write = task.tag.phase is Phase.WRITE and isinstance(task.order, Answer)
            if is_write and task.order.plan.bounds:
                self._taken[task.tag.round].add("matrices" if task.order.plan.writers else "points")
        return self._deliver(party, request)
