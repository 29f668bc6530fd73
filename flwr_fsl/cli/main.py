"""The `flwr-fsl` command. A subcommand's module loads only when it runs, so `--help` is quick."""

import errno
import io
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from flwr_fsl.cli.parser import make_parser
from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.terminal import discard_output

# These are the exit codes. The last is the one that shells use for SIGINT.
_SUCCEEDED = 0
_FAILED = 1
_BAD_INPUT = 2
_INTERRUPTED = 130

_REMEDIES: dict[int | None, str] = {
    errno.ENOENT: "Check the path.",
    errno.ENOTDIR: "Check the path.",
    errno.EISDIR: "Check the path.",
    errno.EEXIST: "Check the path.",
    errno.EACCES: "Check the path and its permissions.",
    errno.EROFS: "Choose a place that can be written.",
    errno.ENOSPC: "Free some space.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    arguments = _parse(argv)
    os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
    _escape_what_the_terminal_cannot_show()
    try:
        with _interrupted_by_signals():
            _carry_out(arguments)
    except BrokenPipeError:
        discard_output()
    except InputError as error:
        _complain(f"Error: {error}")
        return _BAD_INPUT
    except FSLError as error:
        _complain(f"Error: {error}")
        return _FAILED
    except OSError as error:
        _complain(f"Error: {error}. {_REMEDIES.get(error.errno, '')}".rstrip())
        return _FAILED
    except KeyboardInterrupt as interruption:
        notes = getattr(interruption, "__notes__", [])
        _complain(" ".join(["Interrupted.", *notes]))
        return _INTERRUPTED
    return _SUCCEEDED


def _parse(argv: Sequence[str] | None) -> Namespace:
    """Overrides may stand on both sides of an option, and argparse leaves the later ones over."""
    parser = make_parser()
    arguments, left_over = parser.parse_known_args(argv)
    if not left_over:
        return arguments
    takes_overrides = hasattr(arguments, "overrides")
    has_unknown_option = any(word.startswith("-") for word in left_over)
    if has_unknown_option or not takes_overrides:
        parser.error(f"unrecognized arguments: {' '.join(left_over)}")
    arguments.overrides += left_over
    return arguments


def _carry_out(arguments: Namespace) -> None:
    module_name, function_name = arguments.action.split(":")
    module = import_module(f"flwr_fsl.cli.{module_name}")
    command = getattr(module, function_name)
    command(arguments)
    # If the output's reader has gone, this raises while the error can still be handled.
    sys.stdout.flush()


def _escape_what_the_terminal_cannot_show() -> None:
    for output in sys.stdout, sys.stderr:
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(errors="backslashreplace")


@contextmanager
def _interrupted_by_signals() -> Iterator[None]:
    """Within the block, SIGTERM and SIGINT raise `KeyboardInterrupt`.

    SIGINT has to be set too, since a shell starts its background jobs with it ignored.
    """
    earlier_handlers = {}
    for number in signal.SIGINT, signal.SIGTERM:
        earlier_handlers[number] = signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)


def _complain(text: str) -> None:
    print(text, file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
