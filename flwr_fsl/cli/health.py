"""The table that `flwr-fsl status` prints, wherever the databases' states came from."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.results import display
from flwr_fsl.experiment.results.log_stream import Say
from flwr_fsl.protocol.coordinator.newest_commit import newest_commit, newest_growth
from flwr_fsl.protocol.messages import Commit, Growth, Status
from flwr_fsl.protocol.parameters import Parameters


class Unknown(NamedTuple):
    """A database that may well be running, but could not be asked."""

    reason: str


# A database's state is its status, or else the reason why it gave none.
State: TypeAlias = Status | Unknown | str

_CHARACTERS_READ = 2000
_CHARACTERS_SHOWN = 300


def show_reported(
    parameters: Parameters, found: Mapping[int, State], unheard: Mapping[int, str], say: Say
) -> None:
    """Like `show`, without the journal: the databases' own word decides the newest commit."""
    statuses = [state for state in found.values() if isinstance(state, Status)]
    head = newest_commit(statuses, parameters.A)
    growth = newest_growth(statuses, head, parameters.A)
    show(parameters, head, growth, found, unheard, say)


def show(
    parameters: Parameters,
    head: Commit | None,
    growth: Growth | None,
    found: Mapping[int, State],
    unheard: Mapping[int, str],
    say: Say,
) -> None:
    """Print each database's health, and raise if too few are current to read the model.

    `unheard` gives, for each connected node that did not say who it is, the reason. Any database
    without a status may be one of those nodes, and so is in doubt.
    """
    all_answered = all(isinstance(state, Status) for state in found.values())
    may_be_unheard = bool(unheard) and not all_answered
    in_doubt = may_be_unheard or any(isinstance(state, Unknown) for state in found.values())

    rows = [["database", "health", ""]]
    counts: Counter[str] = Counter()
    for index, state in found.items():
        if may_be_unheard and isinstance(state, str):
            state = Unknown("it may be a node listed below")
        health, detail = _health(state, head, growth, in_doubt)
        rows.append([str(index), health, detail])
        counts[health] += 1
    for line in display.table(rows, left=3):
        say(line)
    for node, reason in unheard.items():
        say(f"Node {node} is connected, but did not say who it is: {reason}")

    if head is None and all_answered:
        say("No model is stored yet.")
    else:
        say(_verdict(parameters, counts, in_doubt))


def _health(
    state: State, head: Commit | None, growth: Growth | None, in_doubt: bool
) -> tuple[str, str]:
    """A database's health in one word, and a detail to print beside it."""
    if isinstance(state, Unknown):
        return "unknown", state.reason
    if isinstance(state, str):
        return "missing", state
    if state.whole is None:
        return "missing", "its store is empty"
    if head is None and in_doubt:
        return "unknown", f"round {state.whole.round}, which too few others confirm"
    if state.growth != growth:
        return "stale", f"round {state.whole.round}, without the tables' newest rows"
    health = "current" if state.whole == head else "stale"
    return health, f"round {state.whole.round}"


def _verdict(parameters: Parameters, counts: Counter[str], in_doubt: bool) -> str:
    """How many more databases may be lost. It raises if too many are lost already."""
    current = counts["current"]
    spare = current - parameters.readers
    if spare < 0 and in_doubt:
        raise RunStoppedError(
            f"Cannot tell whether the model can be read. That needs {parameters.readers} current "
            f"databases: {current} current, {counts['unknown']} unknown. See to the reasons listed "
            "above, and ask again."
        )
    if spare < 0:
        raise RunStoppedError(
            f"Reading the model needs {parameters.readers} current databases, and {current} are. "
            "Bring the others back."
        )
    may_be_lost = f"At least {spare}" if in_doubt else str(spare)
    return (
        f"{current} of {parameters.N} are current. {may_be_lost} more may be lost before the "
        f"model is. Training needs {parameters.quorum} to be live."
    )


def one_line(text: str) -> str:
    """A party's own words, made safe for a terminal.

    A long text is cut from the front, since a traceback has its cause at the end.
    """
    ending = text[-_CHARACTERS_READ:]
    printable = "".join(letter if letter.isprintable() else " " for letter in ending)
    line = " ".join(printable.split())
    if len(line) <= _CHARACTERS_SHOWN:
        return line
    return f"...{line[-_CHARACTERS_SHOWN:]}"
