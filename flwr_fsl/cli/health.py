"""The table that `flwr-fsl status` prints, wherever the databases' states came from."""

from collections import Counter
from collections.abc import Mapping

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.results import display
from flwr_fsl.experiment.results.log_stream import Say
from flwr_fsl.protocol.coordinator.newest_commit import newest_commit
from flwr_fsl.protocol.messages import Commit, Status
from flwr_fsl.protocol.parameters import Parameters


def show_reported(
    parameters: Parameters, found: Mapping[int, Status | str], unheard: Mapping[int, str], say: Say
) -> None:
    """Without the journal, the databases' own word decides which write is the newest."""
    head = newest_commit((s for s in found.values() if isinstance(s, Status)), parameters.A)
    show(parameters, head, found, unheard, say)


def show(
    parameters: Parameters,
    head: Commit | None,
    found: Mapping[int, Status | str],
    unheard: Mapping[int, str],
    say: Say,
) -> None:
    """`unheard` has the nodes that did not say who they are. Any absent database may be one."""
    doubt = bool(unheard) and any(isinstance(state, str) for state in found.values())
    rows = [[str(index), *_health(state, head, doubt)] for index, state in found.items()]
    for line in display.table([["database", "health", ""], *rows], left=3):
        say(line)
    for node, reason in unheard.items():
        say(f"Node {node} is connected, but did not say who it is: {reason}")
    counts = Counter(row[1] for row in rows)
    current, spare = counts["current"], counts["current"] - parameters.readers
    if head is None and all(isinstance(state, Status) for state in found.values()):
        say("No model is stored yet.")
    elif spare < 0 and doubt:
        raise RunStoppedError(
            f"Cannot tell whether the model can be read. That needs {parameters.readers} current "
            f"databases: {current} current, {counts['unknown']} unknown. See to the nodes listed "
            "above, and ask again."
        )
    elif spare < 0:
        raise RunStoppedError(
            f"Reading the model needs {parameters.readers} current databases, and {current} are. "
            "Bring the others back."
        )
    else:
        say(
            f"{current} of {parameters.N} are current. {'At least ' if doubt else ''}{spare} more "
            f"may be lost before the model is. Training needs {parameters.quorum} to be live."
        )


def _health(state: Status | str, head: Commit | None, doubt: bool) -> tuple[str, str]:
    if isinstance(state, str):
        return ("unknown", "it may be a node listed below") if doubt else ("missing", state)
    if state.whole is None:
        return "missing", "its store is empty"
    if head is None and doubt:
        return "unknown", f"round {state.whole.round}, which too few others confirm"
    return "current" if state.whole == head else "stale", f"round {state.whole.round}"


def one_line(text: str) -> str:
    """A party's own words, made safe for a terminal. A traceback has its cause at the end."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text[-2000:]).split())
    return line if len(line) <= 300 else f"...{line[-300:]}"
