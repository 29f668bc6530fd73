"""`flwr-fsl report`: a run or a sweep as a page and a CSV."""

from argparse import Namespace

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.results.report import write_report


def report(arguments: Namespace) -> None:
    page = arguments.output or arguments.folder / "report.html"
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The page's name must end in .html, and {page} does not.")
    write_report(arguments.folder, page)
    print(f"Wrote {page} and {page.with_suffix('.csv')}.")
