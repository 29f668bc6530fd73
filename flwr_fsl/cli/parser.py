"""The commands and their options.

Each command names the function that carries it out, as "module:function" within this folder.
"""

import argparse
from argparse import ArgumentParser
from importlib.metadata import version
from pathlib import Path
from typing import TypeAlias

from flwr_fsl.servers import limits

_Commands: TypeAlias = "argparse._SubParsersAction[ArgumentParser]"

_BYTES_PER_MB = 2**20

_EXAMPLES = """examples:
  flwr-fsl run                                  MovieLens 100K, beside FedAvg
  flwr-fsl plan protocol.E=2 protocol.A=1       what that would take, without training
  flwr-fsl run data=file data.path=ratings.csv  your own interactions
  flwr-fsl run -m protocol.delta=0,1/4,1/2      a sweep
  flwr-fsl report outputs/<folder>              a page of plots, and a CSV
"""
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


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="flwr-fsl",
        description="Secure federated submodel learning for Flower.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version("flwr-fsl"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_run(commands)
    _add_plan(commands)
    _add_audit(commands)
    _add_report(commands)
    _add_recommend(commands)
    _add_keygen(commands)
    _add_federation(commands)
    _add_serve(commands)
    _add_client(commands)
    _add_status(commands)
    _add_export(commands)
    return parser


def _command(commands: _Commands, name: str, action: str, summary: str) -> ArgumentParser:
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


def _take_overrides(command: ArgumentParser) -> None:
    """Give a command the options that `overrides.settings_from` reads."""
    command.epilog = _COMMON_OVERRIDES
    command.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    _take_config_folders(command)
    command.add_argument("--show", action="store_true", help="print the configuration and stop")


def _take_sweeps(command: ArgumentParser) -> None:
    command.add_argument("-m", "--multirun", action="store_true", help="sweep over listed values")


def _take_config_folders(command: ArgumentParser) -> None:
    command.add_argument(
        "--config-dir",
        "-cd",
        action="append",
        default=[],
        metavar="FOLDER",
        help="a folder with your own configuration groups",
    )


def _add_run(commands: _Commands) -> None:
    run = _command(commands, "run", "run:run", "train, and compare with the baselines")
    _take_overrides(run)
    _take_sweeps(run)


def _add_plan(commands: _Commands) -> None:
    plan = _command(commands, "plan", "plan:plan", "predict databases, leak, storage and traffic")
    _take_overrides(plan)
    _take_sweeps(plan)


def _add_audit(commands: _Commands) -> None:
    summary = "compute what coalitions learn from the real code"
    audit = _command(commands, "audit", "audit:audit", summary)
    _take_overrides(audit)


def _add_report(commands: _Commands) -> None:
    summary = "turn a run or a sweep into an HTML page and a CSV"
    report = _command(commands, "report", "report:report", summary)
    report.add_argument("folder", type=Path, help="the output_dir of a run or a sweep")
    report.add_argument("-o", "--output", type=Path, help="the page (default: FOLDER/report.html)")


def _add_recommend(commands: _Commands) -> None:
    recommend = _command(commands, "recommend", "recommend:recommend", "list a user's top items")
    recommend.add_argument(
        "folder",
        type=Path,
        metavar="SOURCE",
        help="an exported model, or the output_dir of a finished simulation",
    )
    recommend.add_argument(
        "overrides", nargs="*", metavar="data.KEY=VALUE", help="how to read the file of --data"
    )
    recommend.add_argument(
        "--history", nargs="+", metavar="ITEM", help="rank for a user who has chosen these items"
    )
    recommend.add_argument(
        "--data", type=Path, metavar="FILE", help="rank for the users in a client's fsl-data"
    )
    recommend.add_argument("--state", type=Path, metavar="FOLDER", help="that client's fsl-state")
    recommend.add_argument("--user", help="the user's id, as in the data (with --data: all users)")
    recommend.add_argument("--top", type=int, default=10, help="how many items (default: 10)")


def _add_keygen(commands: _Commands) -> None:
    summary = "make a key pair for any party of a federation"
    keygen = _command(commands, "keygen", "keygen:keygen", summary)
    keygen.add_argument(
        "paths", nargs="+", type=Path, metavar="NAME.key", help="NAME.pub goes beside it"
    )


def _add_federation(commands: _Commands) -> None:
    federation = commands.add_parser("federation", help="make or change the federation file")
    actions = federation.add_subparsers(required=True, metavar="ACTION")
    _add_federation_create(actions)
    _add_federation_servers(actions)
    _add_federation_replace(actions)
    _add_federation_pin(actions)
    _add_federation_members(actions)


def _add_federation_create(actions: _Commands) -> None:
    summary = "pin the keys and protocol.* parameters"
    create = _command(actions, "create", "federation:create", summary)
    _take_overrides(create)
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


def _add_federation_pin(actions: _Commands) -> None:
    summary = "pin the transfer and max_rows in an existing file"
    pin = _command(actions, "pin", "federation:pin", summary)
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


def _add_federation_servers(actions: _Commands) -> None:
    summary = "make an existing federation's databases servers"
    servers = _command(actions, "servers", "federation:servers", summary)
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


def _add_federation_replace(actions: _Commands) -> None:
    summary = "give a database's place to a new key"
    replace = _command(actions, "replace", "federation:replace", summary)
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


def _add_federation_members(actions: _Commands) -> None:
    add = _command(actions, "add-client", "members:add_client", "let further clients join")
    remove = _command(actions, "remove-client", "members:remove_client", "shut clients out")
    for command in add, remove:
        command.add_argument("file", type=Path, help="the federation file")
        command.add_argument(
            "--client",
            action="append",
            required=True,
            metavar="PUB",
            help="a client's public key; once for each",
        )


def _add_serve(commands: _Commands) -> None:
    serve = _command(commands, "serve", "serve:serve", "run one database as a server of its own")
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


def _add_client(commands: _Commands) -> None:
    summary = "take a SuperNode's place, and run only an installed ClientApp"
    client = _command(commands, "client", "client:client", summary)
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
    _take_config_folders(command)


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


def _add_status(commands: _Commands) -> None:
    status = _command(commands, "status", "status:status", "show each database's health")
    status.add_argument(
        "folder", nargs="?", type=Path, help="a run whose stores are on this machine"
    )
    status.add_argument("--superlink", help="for database nodes: a Flower connection")
    status.add_argument("--federation", type=Path, help="the federation file")
    status.add_argument("--key", type=Path, help="for servers: the coordinator's private key")
    status.add_argument(
        "--root-certificates", type=Path, metavar="PEM", help="for servers: whom TLS trusts"
    )


def _add_export(commands: _Commands) -> None:
    summary = "write the model as a file for torch.load"
    export = _command(commands, "export", "export:export", summary)
    export.add_argument("source", type=Path, help="a model.sealed, or the output_dir of a run")
    export.add_argument(
        "-o", "--output", type=Path, default=Path("model.pt"), help="(default: %(default)s)"
    )
    export.add_argument("--key", type=Path, help="the owner's private key, for a sealed model")
    export.add_argument("--federation", type=Path, help="the federation file, for a sealed model")
