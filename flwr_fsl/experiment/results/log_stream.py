"""How a ServerApp speaks to the launcher through Flower's log stream.

`flwr run` exits with 0 even when the ServerApp fails, so the last line says how it ended.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from flwr_fsl.errors import FSLError, InputError, RunStoppedError

Say = Callable[[str], None]

# These prefixes set the ServerApp's lines apart from Flower's own.
_TEXT = "fsl| "
_FINISHED = "fsl finished"
_REFUSED = "fsl refused: "  # an `InputError`
_STOPPED = "fsl stopped: "  # any other `FSLError`


@contextmanager
def reporting() -> Iterator[Say]:
    """The ServerApp's side. It gives a way to show text, and reports how the block ended."""
    try:
        yield lambda text: _emit(_TEXT, text)
    except InputError as error:
        _emit(_REFUSED, str(error))
        raise
    except FSLError as error:
        _emit(_STOPPED, str(error))
        raise
    _emit(_FINISHED, text="")


def _emit(prefix: str, text: str) -> None:
    """Print each line behind the prefix. An empty text is one empty line."""
    lines = text.splitlines() if text else [""]
    print("".join(f"{prefix}{line}\n" for line in lines), end="", flush=True)


def follow(lines: Iterable[str], say: Say) -> bool:
    """The launcher's side. It relays a run's text and raises its error.

    Returns False if the run ended without saying how.
    """
    finished = False
    refusal = []
    stop_reason = []
    for raw_line in lines:
        line = raw_line.rstrip("\n")
        if line == _FINISHED:
            finished = True
        elif line.startswith(_TEXT.rstrip()):  # An empty line may have lost its last space.
            say(line[len(_TEXT) :])
        elif line.startswith(_REFUSED):
            refusal.append(line.removeprefix(_REFUSED))
        elif line.startswith(_STOPPED):
            stop_reason.append(line.removeprefix(_STOPPED))
    if refusal:
        raise InputError("\n".join(refusal))
    if stop_reason:
        raise RunStoppedError("\n".join(stop_reason))
    return finished
