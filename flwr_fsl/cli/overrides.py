"""The settings that a command's Hydra overrides stand for."""

from argparse import Namespace
from pathlib import Path

import msgspec

from flwr_fsl.experiment.config import configuration, sweep
from flwr_fsl.experiment.config.settings import Settings


def settings_from(arguments: Namespace) -> Settings | None:
    """The command's settings. With `--show` it prints them and returns None, to stop there."""
    settings = configuration.load(arguments.overrides, arguments.config_dir)
    if arguments.show:
        print(msgspec.yaml.encode(settings).decode(), end="")
        return None
    return settings


def is_sweep(arguments: Namespace) -> bool:
    """Whether -m or `hydra.mode` asks for a sweep."""
    return arguments.multirun or sweep.is_asked_for(arguments.overrides, arguments.config_dir)


def sweep_from(arguments: Namespace) -> tuple[Path, list[tuple[str, Settings]]] | None:
    """The sweep's folder and jobs. With `--show` it prints their labels and returns None."""
    root, jobs = sweep.load_sweep(arguments.overrides, arguments.config_dir)
    if arguments.show:
        print("\n".join(label for label, _ in jobs))
        return None
    return root, jobs
