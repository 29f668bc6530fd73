"""Text for the terminal. Its reader may go away, as `head` does, and that is no error."""

import os
import sys


def discard_output() -> None:
    """Send all further output nowhere, once its reader has gone.

    Without this, Python would meet the closed pipe again when it flushes at its exit.
    """
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, sys.stdout.fileno())


def say(text: str) -> None:
    """Print a line of a long job, which goes on to its end if nobody reads."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        discard_output()
