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

_FEWEST_WITNESSES = 2


class AppsFailedError(RunStoppedError):
    """The run has stopped for clients that are there, and whose own work is unusable."""


class Complaints:
    def __init__(self, roster: DatabaseRoster) -> None:
        self._roster = roster
        # By database: the clients that say that they have outvoted it.
        self._accusers = defaultdict[int, set[str]](set)
        # By round: the clients that say that the databases disagree beyond correction.
        self._confused = defaultdict[int, set[str]](set)
        # Steps are counted, to know at which each client was first and last heard.
        self._steps = 0
        self._first_heard: dict[str, int] = {}
        self._last_heard: dict[str, int] = {}

    def hear(self, round: int, outcomes: Outcomes) -> None:
        """Take in the clients' outcomes of one step."""
        self._steps += 1
        for client in outcomes:
            self._first_heard.setdefault(client, self._steps)
            self._last_heard[client] = self._steps
        self._hear_disagreements(round, outcomes)
        self._hear_accusations(outcomes)

    def _hear_disagreements(self, round: int, outcomes: Outcomes) -> None:
        disagreements = having(outcomes, ProblemKind.DISAGREEMENT)
        if not disagreements:
            return
        self._confused[round].update(disagreements)
        if self._are_several(self._confused[round]):
            raise RunStoppedError(_not_written(disagreements))

    def _hear_accusations(self, outcomes: Outcomes) -> None:
        accused_before = set(self._accusers)
        for client, outcome in outcomes.items():
            for database in outcome.outvoted:
                self._accusers[database].add(client)
        self._roster.name_liars(
            database for database, clients in self._accusers.items() if self._are_several(clients)
        )
        newly_accused = self._accusers.keys() - accused_before
        for database in sorted(newly_accused - self._roster.liars):
            (accuser,) = self._accusers[database]
            log.warning(
                "%s says that database %d lies. It is named once a second client says so",
                accuser,
                database,
            )

    def _are_several(self, clients: set[str]) -> bool:
        """Whether two of these were there at one time.

        Two addresses are not enough, since one client may return under a new address.
        """
        spans = sorted((self._first_heard[client], self._last_heard[client]) for client in clients)
        for (_, earlier_end), (later_start, _) in pairwise(spans):
            if later_start <= earlier_end:
                return True
        return False


def stop_on_mistakes(outcomes: Outcomes) -> None:
    """A rule that half of the clients who replied break, and at least two, is the app's fault."""
    mistakes = having(outcomes, ProblemKind.MISTAKE)
    if len(mistakes) >= max(_FEWEST_WITNESSES, len(outcomes) / 2):
        raise AppsFailedError(_not_written(mistakes))


def _not_written(outcomes: Outcomes) -> str:
    return f"This round was not written. From {first_problem(outcomes)}."
