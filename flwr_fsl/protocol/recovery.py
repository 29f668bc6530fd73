"""Finds the last commit in the databases, for a coordinator that has lost its journal."""

from collections import Counter

from flwr_fsl.errors import RunStoppedError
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
from flwr_fsl.protocol.switchboard import Network


def recall(setup: Setup, network: Network) -> Recalled | None:
    """The newest state that more than A databases vouch for. None if they hold no model.

    A write that none has applied yet is given up. No client has trained on top of it.
    """
    p = setup.parameters
    request = Request(setup, None, (Task(Tag("", 0, Phase.UPKEEP, 0), Recall()),))
    replies = network.exchange(dict.fromkeys(map(database_address, range(p.N)), request)).replies
    outcomes = [outcome for reply in replies.values() for outcome in reply.outcomes[:1]]
    answers = [outcome.recalled for outcome in outcomes if not outcome.problem]
    # So many overlap, in 2A + 1, with the D + 2A that took the last write.
    if len(answers) < (needed := p.N - p.readers + p.committee):
        reason = next((outcome.problem.text for outcome in outcomes if outcome.problem), "no reply")
        raise RunStoppedError(
            f"Without its journal, a run needs {needed} databases to say where it stands, and "
            f"{len(answers)} did ({reason}). Use the run's settings, and bring back its "
            "databases or restore the journal."
        )
    credible = [answer for answer, count in Counter(answers).items() if answer and count > p.A]
    return max(credible, key=lambda answer: answer.whole.round, default=None)
