"""What several commands have alike."""

import argparse
from argparse import ArgumentParser
from typing import TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[ArgumentParser]"


_COMMON_OVERRIDES = """common overrides, with their defaults (--show lists all):
  rounds=40  clients=20  clients_per_round=null  seed=0  eval_every=5
  output_dir=outputs/<time>  resume=false
  strategies=[fsl,fedavg]   also secaggplus, and unmasked, which protects nothing
  runtime=flower            or local
  supernodes=null           or a few, to simulate many clients on each
  databases=embedded        or servers, nodes
  protocol.E=1              databases that an eavesdropper reads
  protocol.delta=0          the fraction of the model that they may learn
  protocol.A=0              databases that may lie
  protocol.transfer=union   or own_rows, with train.max_rows
  privacy.epsilon=null      differential privacy; see experiment=private
  data=ml100k               or gowalla, synthetic (data.items, data.rows_per_client),
                            file (data.path, data.test_path),
                            catalogue (data.path: item ids, for clients with fsl-data)
  model=mf                  or neumf, history
  faults=none               or all; faults.client_dropout, faults.liars and others
"""


def add_command(commands: Commands, name: str, action: str, summary: str) -> ArgumentParser:
    """Add a command. Its summary is its line in the list of commands, and heads its own help."""
    as_sentence = f"{summary[0].upper()}{summary[1:]}."
    command = commands.add_parser(
        name,
        help=summary,
        description=as_sentence,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    command.set_defaults(action=action)
    return command


def take_overrides(command: ArgumentParser) -> None:
    """Give a command the options that `overrides.settings_from` reads."""
    command.epilog = _COMMON_OVERRIDES
    command.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    take_config_folders(command)
    command.add_argument("--show", action="store_true", help="print the configuration and stop")


def take_config_folders(command: ArgumentParser) -> None:
    command.add_argument(
        "--config-dir",
        "-cd",
        action="append",
        default=[],
        metavar="FOLDER",
        help="a folder with your own configuration groups",
    )
