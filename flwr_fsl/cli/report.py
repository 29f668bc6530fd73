"""`flwr-fsl report`: a run or a sweep as a page and a CSV."""

from argparse import Namespace
from pathlib import Path

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.results.report import write_report

_LONGEST_HEADER = 2**16


def report(arguments: Namespace) -> None:
    page = arguments.output
    if page is None:
        page = arguments.folder / "report.html"
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The page's name must end in .html, and {page} does not.")
    table = page.with_suffix(".csv")
    if table.exists() and not _is_from_a_report(table):
        raise InputError(
            f"The report's CSV would overwrite {table}, which is not from a report. Choose "
            "another name with --output."
        )
    write_report(arguments.folder, page)
    print(f"Wrote {page} and {table}.")


def _is_from_a_report(table: Path) -> bool:
    """The user names only the page, so the CSV beside it could be anything, even the run's data."""
    with table.open("rb") as file:
        header = file.readline(_LONGEST_HEADER)
    return all(column in header for column in (b"run", b"strategy", b"rounds"))
