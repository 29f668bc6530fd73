"""The commands that run an experiment, or use its results."""

from argparse import ArgumentParser
from pathlib import Path

from flwr_fsl.cli.parser.common import Commands, add_command, take_overrides


def _take_sweeps(command: ArgumentParser) -> None:
    command.add_argument("-m", "--multirun", action="store_true", help="sweep over listed values")


def add_run(commands: Commands) -> None:
    run = add_command(commands, "run", "run:run", "train, and compare with the baselines")
    take_overrides(run)
    _take_sweeps(run)


def add_plan(commands: Commands) -> None:
    plan = add_command(
        commands, "plan", "plan:plan", "predict databases, leak, storage and traffic"
    )
    take_overrides(plan)
    _take_sweeps(plan)


def add_audit(commands: Commands) -> None:
    summary = "compute what coalitions learn from the real code"
    audit = add_command(commands, "audit", "audit:audit", summary)
    take_overrides(audit)


def add_report(commands: Commands) -> None:
    summary = "turn a run or a sweep into an HTML page and a CSV"
    report = add_command(commands, "report", "report:report", summary)
    report.add_argument("folder", type=Path, help="the output_dir of a run or a sweep")
    report.add_argument("-o", "--output", type=Path, help="the page (default: FOLDER/report.html)")


def add_recommend(commands: Commands) -> None:
    recommend = add_command(commands, "recommend", "recommend:recommend", "list a user's top items")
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


def add_export(commands: Commands) -> None:
    summary = "write the model as a file for torch.load"
    export = add_command(commands, "export", "export:export", summary)
    export.add_argument("source", type=Path, help="a model.sealed, or the output_dir of a run")
    export.add_argument(
        "-o", "--output", type=Path, default=Path("model.pt"), help="(default: %(default)s)"
    )
    export.add_argument("--key", type=Path, help="the owner's private key, for a sealed model")
    export.add_argument("--federation", type=Path, help="the federation file, for a sealed model")
