"""The commands that run a database or a client, or ask after the databases."""

import argparse
from argparse import ArgumentParser
from pathlib import Path

from flwr_fsl.cli.parser.common import Commands, add_command, take_config_folders
from flwr_fsl.servers import limits

_BYTES_PER_MB = 2**20


def add_serve(commands: Commands) -> None:
    serve = add_command(commands, "serve", "serve:serve", "run one database as a server of its own")
    serve.add_argument("--key", type=Path, required=True, help="this database's private key")
    serve.add_argument("--federation", type=Path, required=True, help="its copy of the file")
    serve.add_argument("--store", type=Path, required=True, help="the file for its shares")
    serve.add_argument("--host", default="127.0.0.1", help="where to listen (default: loopback)")
    serve.add_argument("--port", type=int, help="(default: that of its address in the file)")
    serve.add_argument("--tls-certificate", type=Path, metavar="PEM", help="turns on TLS")
    serve.add_argument("--tls-key", type=Path, metavar="PEM", help="the certificate's private key")
    serve.add_argument(
        "--max-body-mb",
        type=int,
        default=limits.BODY_BYTES // _BYTES_PER_MB,
        metavar="MB",
        help="the largest request from the coordinator (default: %(default)s)",
    )
    serve.add_argument(
        "--threads", type=int, help="how many cores its sums may use (default: all that it has)"
    )


def add_client(commands: Commands) -> None:
    summary = "take a SuperNode's place, and run only an installed ClientApp"
    client = add_command(commands, "client", "client:client", summary)
    client.add_argument(
        "--app", required=True, metavar="MODULE:NAME", help="the ClientApp, which is imported once"
    )
    client.add_argument(
        "--node-config", metavar="'KEY=VALUE ...'", help="context.node_config, or a TOML file of it"
    )
    client.add_argument(
        "--run-config",
        metavar="'KEY=VALUE ...'",
        help="context.run_config, or a TOML file of it (default: from the app's pyproject.toml)",
    )
    _take_policy(client)
    _take_superlink(client)


def _take_policy(command: ArgumentParser) -> None:
    """Give a command the options by which an operator trusts the coordinator with more."""
    options = command.add_argument_group("with a federation file")
    options.add_argument(
        "--allow",
        action="append",
        default=[],
        metavar="HANDLER",
        help="a query or custom handler that may be called, such as query.status; or evaluate, "
        "for evaluation with privacy. Once for each",
    )
    options.add_argument(
        "--open",
        action="append",
        default=[],
        metavar="KEY",
        help="a key of the run config, or of the built-in app, that a run may set. Once for each",
    )
    options.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="the built-in app's Hydra overrides"
    )
    take_config_folders(command)


def _take_superlink(command: ArgumentParser) -> None:
    """Give a command the options by which `flower-supernode` reaches a SuperLink."""
    options = command.add_argument_group("the connection, as for flower-supernode")
    options.add_argument(
        "--superlink", default="127.0.0.1:8000", metavar="HOST:PORT", help="(default: %(default)s)"
    )
    options.add_argument("--insecure", action="store_true", help="connect without TLS")
    options.add_argument(
        "--root-certificates",
        type=Path,
        metavar="PEM",
        help="whom TLS trusts (default: the public authorities)",
    )
    options.add_argument(
        "--auth-supernode-private-key",
        type=Path,
        metavar="FILE",
        help="the key whose public half is registered with the SuperLink",
    )
    # Flower still takes this option, and ignores it too.
    options.add_argument("--auth-supernode-public-key", help=argparse.SUPPRESS)
    options.add_argument(
        "--max-retries",
        type=int,
        metavar="COUNT",
        help="give up after so many tries to connect again (default: never)",
    )
    options.add_argument(
        "--max-wait-time",
        type=float,
        metavar="SECONDS",
        help="give up after so long without a connection (default: never)",
    )


def add_status(commands: Commands) -> None:
    status = add_command(commands, "status", "status:status", "show each database's health")
    status.add_argument(
        "folder", nargs="?", type=Path, help="a run whose stores are on this machine"
    )
    status.add_argument("--superlink", help="for database nodes: a Flower connection")
    status.add_argument("--federation", type=Path, help="the federation file")
    status.add_argument("--key", type=Path, help="for servers: the coordinator's private key")
    status.add_argument(
        "--root-certificates", type=Path, metavar="PEM", help="for servers: whom TLS trusts"
    )
