"""The commands that make keys, and make or change the federation file."""

from argparse import ArgumentParser
from pathlib import Path

from flwr_fsl.cli.parser.common import Commands, add_command, take_overrides


def add_keygen(commands: Commands) -> None:
    summary = "make a key pair for any party of a federation"
    keygen = add_command(commands, "keygen", "keygen:keygen", summary)
    keygen.add_argument(
        "paths", nargs="+", type=Path, metavar="NAME.key", help="NAME.pub goes beside it"
    )


def add_federation(commands: Commands) -> None:
    federation = commands.add_parser("federation", help="make or change the federation file")
    actions = federation.add_subparsers(required=True, metavar="ACTION")
    _add_federation_create(actions)
    _add_federation_servers(actions)
    _add_federation_replace(actions)
    _add_federation_pin(actions)
    _add_federation_members(actions)


def _add_federation_create(actions: Commands) -> None:
    summary = "pin the keys and protocol.* parameters"
    create = add_command(actions, "create", "federation:create", summary)
    take_overrides(create)
    create.add_argument(
        "-o", "--output", type=Path, default=Path("federation.toml"), help="(default: %(default)s)"
    )
    create.add_argument("--owner", required=True, metavar="PUB", help="the owner's public key")
    create.add_argument(
        "--database", action="append", required=True, metavar="PUB", help="once for each, in order"
    )
    create.add_argument(
        "--client",
        action="append",
        metavar="PUB",
        help="once for each; without any, anyone may join",
    )
    _take_servers(create, required=False)
    _take_transfer(create, required=False)


def _add_federation_pin(actions: Commands) -> None:
    summary = "pin the transfer and max_rows in an existing file"
    pin = add_command(actions, "pin", "federation:pin", summary)
    pin.add_argument("file", type=Path, help="the federation file")
    _take_transfer(pin, required=True)


def _take_transfer(command: ArgumentParser, required: bool) -> None:
    """Give a command the options that pin how rows travel."""
    command.add_argument(
        "--transfer",
        choices=["union", "own_rows", "any"],
        default="any",
        required=required,
        help="the only transfer that clients accept; any leaves it to each run",
    )
    command.add_argument(
        "--max-rows",
        action="append",
        metavar="[TABLE=]COUNT",
        help="the bound of own_rows: one for all tables, or once for each table",
    )


def _add_federation_servers(actions: Commands) -> None:
    summary = "make an existing federation's databases servers"
    servers = add_command(actions, "servers", "federation:servers", summary)
    servers.add_argument("file", type=Path, help="the federation file")
    _take_servers(servers, required=True)


def _take_servers(command: ArgumentParser, required: bool) -> None:
    """Give a command the options that a federation with database servers needs."""
    command.add_argument(
        "--coordinator",
        required=required,
        metavar="PUB",
        help="the coordinator's public key, for database servers",
    )
    command.add_argument(
        "--address",
        action="append",
        required=required,
        metavar="URL",
        help="a database server's, as https://host:port; once for each, in order",
    )


def _add_federation_replace(actions: Commands) -> None:
    summary = "give a database's place to a new key"
    replace = add_command(actions, "replace", "federation:replace", summary)
    replace.add_argument("file", type=Path, help="the federation file")
    replace.add_argument(
        "--database", type=int, required=True, metavar="INDEX", help="counted from 0"
    )
    replace.add_argument(
        "--key", required=True, metavar="PUB", help="the new database's public key"
    )
    replace.add_argument(
        "--address", metavar="URL", help="the new server's (default: the old one's)"
    )


def _add_federation_members(actions: Commands) -> None:
    add = add_command(actions, "add-client", "members:add_client", "let further clients join")
    remove = add_command(actions, "remove-client", "members:remove_client", "shut clients out")
    for command in add, remove:
        command.add_argument("file", type=Path, help="the federation file")
        command.add_argument(
            "--client",
            action="append",
            required=True,
            metavar="PUB",
            help="a client's public key; once for each",
        )
