"""The `flwr-fsl` command. Each subcommand imports what it needs, so that `--help` is quick."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from flwr_fsl.cli.parser import make_parser
from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.terminal import discard_output


def main(argv: Sequence[str] | None = None) -> int:
    parser = make_parser()
    # Overrides may stand on both sides of an option.
    arguments, rest = parser.parse_known_args(argv)
    if rest and (not hasattr(arguments, "overrides") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        arguments.overrides += rest
    os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
    for output in sys.stdout, sys.stderr:
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(errors="backslashreplace")
    # SIGINT too, since a shell starts background jobs with it ignored.
    stops = signal.SIGINT, signal.SIGTERM
    before = {stop: signal.signal(stop, signal.default_int_handler) for stop in stops}
    module, function = arguments.action.split(":")
    try:
        getattr(import_module(f"flwr_fsl.cli.{module}"), function)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        discard_output()
    except FSLError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        print(
            f"Error: {error}. Check the path, its permissions and the free space.", file=sys.stderr
        )
        return 1
    except KeyboardInterrupt:
        print(
            "Interrupted. What was committed is kept; resume=true goes on from it.", file=sys.stderr
        )
        return 130
    finally:
        for stop, handler in before.items():
            signal.signal(stop, handler)
    return 0


if __name__ == "__main__":
    sys.exit(main())
