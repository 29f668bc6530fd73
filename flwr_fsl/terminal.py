"""Text for the terminal. Its reader may go away, as `head` does, and that is no error."""

import os
import sys


def discard_output() -> None:
    """Or Python would meet the closed pipe again, when it flushes at its exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(text: str) -> None:
    """Print a line of a long job, which goes on to its end if nobody reads."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        discard_output()
