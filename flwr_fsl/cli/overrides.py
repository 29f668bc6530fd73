"""The settings that a command's Hydra overrides stand for."""

from argparse import Namespace

import msgspec

from flwr_fsl.experiment.config import configuration
from flwr_fsl.experiment.config.settings import Settings


def settings_from(arguments: Namespace) -> Settings | None:
    """The command's settings. With `--show` it prints them and returns None, to stop there."""
    settings = configuration.load(arguments.overrides, arguments.config_dir)
    if arguments.show:
        print(msgspec.yaml.encode(settings).decode(), end="")
        return None
    return settings
