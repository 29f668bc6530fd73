"""Finds the last commit in the databases, for a coordinator that has lost its journal."""

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.coordinator.newest_commit import newest_credible
from flwr_fsl.protocol.coordinator.outcomes import Outcomes, succeeded
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.messages import (
    Phase,
    Recall,
    Recalled,
    Request,
    Setup,
    Tag,
    Task,
    database_address,
)

_TRIES = 7
_PAUSE_UNIT = 0.1  # in seconds. Each pause is twice the one before


def recall(setup: Setup, network: Network) -> Recalled | None:
    """The newest state that more than A databases vouch for. None if they hold no model.

    A write or a growth that none has applied yet is given up. No client has trained on top of it.
    Round 0 may be a first sharing that was cut short, and is for the caller to do again.
    """
    parameters = setup.parameters
    # D + 2A databases took the last write. Any set of this size has 2A + 1 of those, and so
    # more than A honest ones.
    needed = parameters.N - parameters.readers + parameters.team_size
    heard = _ask_until_enough(setup, network, needed)
    answers = [outcome.recalled for outcome in succeeded(heard).values()]
    if len(answers) < needed:
        problems = [outcome.problem.text for outcome in heard.values() if outcome.problem]
        reason = problems[0] if problems else "no reply"
        raise RunStoppedError(
            f"Without its journal, a run needs {needed} databases to say where it stands, and "
            f"{len(answers)} did ({reason}). Use the run's settings and the sizes that its "
            "tables had, and bring back its databases or restore the journal."
        )
    return newest_credible(answers, parameters.A, _moment_of)


def _moment_of(answer: Recalled) -> tuple[int, int]:
    """The answer's round, and how many growths it has."""
    growth = answer.stage.growth
    return answer.whole.round, growth.number if growth else 0


def _ask_until_enough(setup: Setup, network: Network, needed: int) -> Outcomes:
    tag = Tag(session="", round=0, phase=Phase.STORAGE, attempt=0)
    request = Request(setup, head=None, tasks=(Task(tag, Recall()),))
    databases = [database_address(index) for index in range(setup.parameters.N)]
    heard: Outcomes = {}
    for tries in range(_TRIES):
        if tries > 0:
            network.pause(_PAUSE_UNIT * 2**tries)
        waiting = [database for database in databases if database not in heard]
        replies = network.exchange(dict.fromkeys(waiting, request)).replies
        for database, reply in replies.items():
            if reply.outcomes:
                heard[database] = reply.outcomes[0]
        if len(succeeded(heard)) >= needed or len(heard) == len(databases):
            break
    return heard
