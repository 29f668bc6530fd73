"""How a ServerApp speaks to the launcher through Flower's log stream.

`flwr run` exits with 0 even when the ServerApp fails, so the last line says how it ended.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from flwr_fsl.errors import FSLError, InputError, RunStoppedError

Say = Callable[[str], None]

_TEXT, _FINISHED, _REFUSED, _STOPPED = "fsl| ", "fsl finished", "fsl refused: ", "fsl stopped: "


def _emit(prefix: str, text: str) -> None:
    print("".join(f"{prefix}{line}\n" for line in text.splitlines() or [""]), end="", flush=True)


@contextmanager
def reporting() -> Iterator[Say]:
    try:
        yield lambda text: _emit(_TEXT, text)
    except FSLError as error:
        _emit(_REFUSED if isinstance(error, InputError) else _STOPPED, str(error))
        raise
    _emit(_FINISHED, "")


def follow(lines: Iterable[str], say: Say) -> bool:
    """Relay a run's text and raise its error. Returns False if it ended without a word."""
    finished = False
    errors: dict[str, list[str]] = {_REFUSED: [], _STOPPED: []}
    for line in (line.rstrip("\n") for line in lines):
        finished |= line == _FINISHED
        if line.startswith(_TEXT.rstrip()):
            say(line[len(_TEXT) :])
        for prefix, found in errors.items():
            if line.startswith(prefix):
                found.append(line.removeprefix(prefix))
    if errors[_REFUSED]:
        raise InputError("\n".join(errors[_REFUSED]))
    if errors[_STOPPED]:
        raise RunStoppedError("\n".join(errors[_STOPPED]))
    return finished
