"""What clients say against the databases or their own app, and when the coordinator believes it.

One client's word names no database and stops no run.
"""

import logging
from collections import defaultdict
from itertools import pairwise

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.coordinator.outcomes import Outcomes, first_problem, having
from flwr_fsl.protocol.coordinator.roster import DatabaseRoster
from flwr_fsl.protocol.messages import ProblemKind

log = logging.getLogger("flwr.fsl")


class Complaints:
    def __init__(self, roster: DatabaseRoster) -> None:
        self._roster = roster
        self._accusers = defaultdict[int, set[str]](set)  # by database
        self._confused = defaultdict[int, set[str]](set)  # by round
        self._steps, self._first, self._last = 0, dict[str, int](), dict[str, int]()

    def hear(self, round: int, outcomes: Outcomes) -> None:
        """Take in the clients' outcomes of one step."""
        self._steps += 1
        for client in outcomes:
            self._first.setdefault(client, self._steps)
            self._last[client] = self._steps

        if disagreements := having(outcomes, ProblemKind.DISAGREEMENT):
            self._confused[round].update(disagreements)
            if self._are_several(self._confused[round]):
                raise _stopped(disagreements)

        known = set(self._accusers)
        for client, outcome in outcomes.items():
            for database in outcome.outvoted:
                self._accusers[database].add(client)
        self._roster.name_liars(d for d, who in self._accusers.items() if self._are_several(who))
        for database in sorted(self._accusers.keys() - known - self._roster.liars):
            log.warning(
                "%s says that database %d lies. It is named once a second client says so",
                *(*self._accusers[database], database),
            )

    def _are_several(self, clients: set[str]) -> bool:
        """Whether two were there at one time. A client may return under a new address."""
        spans = sorted((self._first[client], self._last[client]) for client in clients)
        return any(later[0] <= earlier[1] for earlier, later in pairwise(spans))


def stop_on_mistakes(outcomes: Outcomes) -> None:
    """A rule that half of the clients who replied break, and at least two, is the app's fault."""
    mistakes = having(outcomes, ProblemKind.MISTAKE)
    if len(mistakes) >= max(2, len(outcomes) / 2):
        raise _stopped(mistakes)


def _stopped(outcomes: Outcomes) -> RunStoppedError:
    return RunStoppedError(f"This round was not written. From {first_problem(outcomes)}.")
