"""`flwr-fsl run`: one run, or a sweep."""

from argparse import Namespace

from flwr_fsl.cli.overrides import settings_from
from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.launch import launcher


def run(arguments: Namespace) -> None:
    if arguments.multirun:
        _sweep(arguments)
        return
    settings = settings_from(arguments)
    if settings is not None:
        launcher.launch(settings)


def _sweep(arguments: Namespace) -> None:
    root, jobs = configuration.load_sweep(arguments.overrides, arguments.config_dir)
    if arguments.show:
        print("\n".join(label for label, _ in jobs))
    else:
        launcher.sweep(root, jobs)
