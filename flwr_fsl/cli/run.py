"""`flwr-fsl run`: one run, or a sweep."""

from argparse import Namespace

from flwr_fsl.cli.overrides import settings_from
from flwr_fsl.experiment.config import configuration


def run(arguments: Namespace) -> None:
    from flwr_fsl.experiment.launch import launcher

    if not arguments.multirun:
        if settings := settings_from(arguments):
            launcher.launch(settings)
        return
    root, jobs = configuration.load_sweep(arguments.overrides, arguments.config_dir)
    if arguments.show:
        print("\n".join(label for label, _ in jobs))
    else:
        launcher.sweep(root, jobs)
