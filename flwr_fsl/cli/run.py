"""`flwr-fsl run`: one run, or a sweep."""

import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from flwr_fsl.cli.overrides import is_sweep, settings_from, sweep_from
from flwr_fsl.experiment.launch import launcher


def run(arguments: Namespace) -> None:
    if is_sweep(arguments):
        if sweep := sweep_from(arguments):
            root, jobs = sweep
            with _told_how_to_resume(str(root)):
                launcher.sweep(root, jobs)
    elif settings := settings_from(arguments):
        with _told_how_to_resume(settings.output_dir):
            launcher.launch(settings)


@contextmanager
def _told_how_to_resume(output_dir: str) -> Iterator[None]:
    """Add a note to an interruption. It names the folder, which the user may not have chosen."""
    try:
        yield
    except KeyboardInterrupt as interruption:
        folder = shlex.quote(f"output_dir={output_dir}")
        interruption.add_note(f"What was committed is kept; resume=true {folder} goes on from it.")
        raise
