"""The commands and their options.

Each command names the function that carries it out, as "module:function" within `cli`.
"""

import argparse
from argparse import ArgumentParser
from importlib.metadata import version

from flwr_fsl.cli.parser import experiment, federation, parties

_EXAMPLES = """examples:
  flwr-fsl run                                  MovieLens 100K, beside FedAvg
  flwr-fsl plan protocol.E=2 protocol.A=1       what that would take, without training
  flwr-fsl run data=file data.path=ratings.csv  your own interactions
  flwr-fsl run -m protocol.delta=0,1/4,1/2      a sweep
  flwr-fsl report outputs/<folder>              a page of plots, and a CSV
"""


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="flwr-fsl",
        description="Secure federated submodel learning for Flower.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version("flwr-fsl"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    experiment.add_run(commands)
    experiment.add_plan(commands)
    experiment.add_audit(commands)
    experiment.add_report(commands)
    experiment.add_recommend(commands)
    federation.add_keygen(commands)
    federation.add_federation(commands)
    parties.add_serve(commands)
    parties.add_client(commands)
    parties.add_status(commands)
    experiment.add_export(commands)
    return parser
