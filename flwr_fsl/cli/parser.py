"""The commands and their options. Each names the function that carries it out."""

import argparse
from importlib.metadata import version
from pathlib import Path

from flwr_fsl.servers import limits

_OVERVIEW = """examples:
  flwr-fsl run                                  MovieLens 100K, beside FedAvg
  flwr-fsl plan protocol.E=2 protocol.A=1       what that would take, without training
  flwr-fsl run data=file data.path=ratings.csv  your own interactions
  flwr-fsl run -m protocol.delta=0,1/4,1/2      a sweep
  flwr-fsl report outputs/<folder>              a page of plots, and a CSV
"""
_KEYS = """common overrides, with their defaults (--show lists all):
  rounds=40  clients=20  clients_per_round=null  seed=0  eval_every=5
  output_dir=outputs/<time>  resume=false
  strategies=[fsl,fedavg]   also secaggplus
  runtime=flower            or local
  databases=embedded        or servers, nodes
  protocol.E=1              databases that an eavesdropper reads
  protocol.delta=0          the fraction of the model that they may learn
  protocol.A=0              databases that may lie
  protocol.transfer=union   or own_rows, with train.max_rows
  privacy.epsilon=null      differential privacy; see experiment=private
  data=ml100k               or file (data.path), synthetic (data.items, data.rows_per_client)
  model=mf                  or neumf
  faults=none               or all; faults.client_dropout, faults.liars and others
"""


def make_parser() -> argparse.ArgumentParser:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="flwr-fsl",
        description="Secure federated submodel learning for Flower.",
        epilog=_OVERVIEW,
        formatter_class=raw,
    )
    parser.add_argument("--version", action="version", version=version("flwr-fsl"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str,
        action: str,
        text: str,
        within: "argparse._SubParsersAction[argparse.ArgumentParser]" = commands,
    ) -> argparse.ArgumentParser:
        sub = within.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", formatter_class=raw
        )
        sub.set_defaults(action=action)
        return sub

    def with_overrides(sub: argparse.ArgumentParser) -> argparse.ArgumentParser:
        sub.epilog = _KEYS
        sub.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
        sub.add_argument(
            "--config-dir",
            "-cd",
            action="append",
            default=[],
            metavar="FOLDER",
            help="a folder with your own configuration groups",
        )
        sub.add_argument("--show", action="store_true", help="print the configuration and stop")
        return sub

    run = with_overrides(command("run", "run:run", "train, and compare with the baselines"))
    run.add_argument("-m", "--multirun", action="store_true", help="sweep over listed values")
    with_overrides(command("plan", "plan:plan", "predict databases, leak, storage and traffic"))
    with_overrides(
        command("audit", "audit:audit", "compute what coalitions learn from the real code")
    )

    report = command("report", "report:report", "turn a run or a sweep into an HTML page and a CSV")
    report.add_argument("folder", type=Path, help="the output_dir of a run or a sweep")
    report.add_argument("-o", "--output", type=Path, help="the page (default: FOLDER/report.html)")

    recommend = command("recommend", "recommend:recommend", "list a user's top items")
    recommend.add_argument("folder", type=Path, help="the output_dir of a finished simulation")
    recommend.add_argument("--user", required=True, help="the user's id, as in the data")
    recommend.add_argument("--top", type=int, default=10, help="how many items (default: 10)")

    keygen = command("keygen", "keygen:keygen", "make a key pair for any party of a federation")
    keygen.add_argument(
        "paths", nargs="+", type=Path, metavar="NAME.key", help="NAME.pub goes beside it"
    )

    about = "make or change the federation file"
    federation = commands.add_parser("federation", help=about).add_subparsers(
        required=True, metavar="ACTION"
    )
    create = with_overrides(
        command("create", "federation:create", "pin the keys and protocol.* parameters", federation)
    )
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
    servers = command(
        "servers",
        "federation:servers",
        "make an existing federation's databases servers",
        federation,
    )
    servers.add_argument("file", type=Path, help="the federation file")
    for sub in create, servers:
        sub.add_argument(
            "--coordinator",
            required=sub is servers,
            metavar="PUB",
            help="the coordinator's public key, for database servers",
        )
        sub.add_argument(
            "--address",
            action="append",
            required=sub is servers,
            metavar="URL",
            help="a database server's, as https://host:port; once for each, in order",
        )
    swap = command(
        "replace", "federation:replace", "give a database's place to a new key", federation
    )
    swap.add_argument("file", type=Path, help="the federation file")
    swap.add_argument("--database", type=int, required=True, metavar="INDEX", help="counted from 0")
    swap.add_argument("--key", required=True, metavar="PUB", help="the new database's public key")
    swap.add_argument("--address", metavar="URL", help="the new server's (default: the old one's)")

    serve = command("serve", "serve:serve", "run one database as a server of its own")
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
        default=limits.BODY_BYTES // 2**20,
        metavar="MB",
        help="the largest request from the coordinator (default: %(default)s)",
    )

    status = command("status", "status:status", "show each database's health")
    status.add_argument(
        "folder", nargs="?", type=Path, help="a run whose stores are on this machine"
    )
    status.add_argument("--superlink", help="for database nodes: a Flower connection")
    status.add_argument("--federation", type=Path, help="the federation file")
    status.add_argument("--key", type=Path, help="for servers: the coordinator's private key")
    status.add_argument(
        "--root-certificates", type=Path, metavar="PEM", help="for servers: whom TLS trusts"
    )

    export = command("export", "export:export", "write the model as a file for torch.load")
    export.add_argument("source", type=Path, help="a model.sealed, or the output_dir of a run")
    export.add_argument(
        "-o", "--output", type=Path, default=Path("model.pt"), help="(default: %(default)s)"
    )
    export.add_argument("--key", type=Path, help="the owner's private key, for a sealed model")
    export.add_argument("--federation", type=Path, help="the federation file, for a sealed model")
    return parser
