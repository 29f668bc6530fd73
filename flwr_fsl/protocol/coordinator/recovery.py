"""Finds the last commit in the databases, for a coordinator that has lost its journal."""

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.coordinator.newest_commit import newest_credible
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.messages import (
    Outcome,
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


def recall(setup: Setup, network: Network) -> Recalled | None:
    """The newest state that more than A databases vouch for. None if they hold no model.

    A write that none has applied yet is given up. No client has trained on top of it.
    Round 0 may be a first sharing that was cut short, and is for the caller to do again.
    """
    p = setup.parameters
    request = Request(setup, None, (Task(Tag("", 0, Phase.STORAGE, 0), Recall()),))
    # So many overlap, in 2A + 1, with the D + 2A that took the last write.
    needed, heard = p.N - p.readers + p.team_size, dict[str, Outcome]()
    for tries in range(_TRIES):
        waiting = [a for a in map(database_address, range(p.N)) if a not in heard]
        if tries:
            network.pause(0.1 * 2**tries)
        replies = network.exchange(dict.fromkeys(waiting, request)).replies
        heard |= {party: reply.outcomes[0] for party, reply in replies.items() if reply.outcomes}
        answers = [outcome.recalled for outcome in heard.values() if not outcome.problem]
        if len(answers) >= needed or len(heard) == p.N:
            break
    if len(answers) < needed:
        reason = next((o.problem.text for o in heard.values() if o.problem), "no reply")
        raise RunStoppedError(
            f"Without its journal, a run needs {needed} databases to say where it stands, and "
            f"{len(answers)} did ({reason}). Use the run's settings, and bring back its "
            "databases or restore the journal."
        )
    return newest_credible(answers, p.A, lambda answer: answer.whole.round)
