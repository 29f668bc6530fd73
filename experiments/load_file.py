"""Measures the time and memory of loading a large file, beside a plain pyarrow read.

python experiments/load_file.py [--rows 10000000] [--format csv]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from flwr_fsl.recsys.reader import read_interactions

# The form "text" is the hard one, with long ids, semicolons, decimal commas and day-first dates.
DELIMITERS = {"csv": ",", "dat": "::", "text": ";"}
ROWS_AT_ONCE = 500_000
USERS = 1_000_000
ITEMS = 100_000
MOST_HALF_STARS = 10
# These times, in seconds since 1970, are in the years 1998 and 2023.
EARLIEST = 900_000_000
LATEST = 1_700_000_000
UUID_LENGTH = 36


def generate(path: Path, rows: int, form: str) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        # The .dat files of MovieLens have no header.
        if form != "dat":
            print("userId", "movieId", "rating", "timestamp", sep=DELIMITERS[form], file=file)
        for start in range(0, rows, ROWS_AT_ONCE):
            count = min(ROWS_AT_ONCE, rows - start)
            print("\n".join(random_lines(count, form, rng)), file=file)


def random_lines(count: int, form: str, rng: np.random.Generator) -> list[str]:
    seconds = rng.integers(EARLIEST, LATEST, count)
    users = as_text(rng.integers(USERS, size=count))
    items = as_text(rng.integers(ITEMS, size=count))
    half_stars = rng.integers(1, MOST_HALF_STARS + 1, count)
    ratings = as_text(half_stars / 2)
    times = as_text(seconds)
    if form == "text":
        users = pc.utf8_lpad(users, UUID_LENGTH, "u")
        items = pc.utf8_lpad(items, UUID_LENGTH, "i")
        ratings = pc.replace_substring(ratings, ".", ",")
        times = pc.strftime(pa.array(seconds, pa.timestamp("s")), "%d.%m.%Y %H:%M:%S")
    return pc.binary_join_element_wise(users, items, ratings, times, DELIMITERS[form]).to_pylist()


def as_text(numbers: np.ndarray) -> pa.Array:
    return pa.array(numbers).cast(pa.string())


def read_ours(path: Path, form: str) -> int:
    """Load the file as a run does, without being told its form. Returns the number of rows."""
    return len(read_interactions(path).users)


def read_plain(path: Path, form: str) -> int:
    """Only parse the file, with Arrow. Returns the number of rows."""
    # Arrow takes a delimiter of one character, so it sees an empty column inside each `::`.
    delimiter = DELIMITERS[form][0]
    table = arrow_csv.read_csv(
        path,
        arrow_csv.ReadOptions(autogenerate_column_names=form == "dat"),
        arrow_csv.ParseOptions(delimiter=delimiter),
    )
    return int(table.num_rows)


def measure(read: Callable[[Path, str], int], path: Path, form: str) -> str:
    start = time.perf_counter()
    rows = read(path, form)
    seconds = time.perf_counter() - start
    # macOS counts the peak in bytes, and Linux in units of 1,024 bytes.
    unit = 1 if sys.platform == "darwin" else 1024
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return f"{rows:,} rows in {seconds:.1f} s, peak memory {peak_bytes / 1e6:,.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--format", choices=DELIMITERS, default="csv")
    arguments = parser.parse_args()
    form = arguments.format
    readers = {"read_interactions": read_ours, "plain pyarrow": read_plain}
    # A child's peak memory starts at its parent's. So this process does no work of its own, and
    # each step gets a fresh one.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(max_workers=1, mp_context=context, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "interactions")
        pool.submit(generate, path, arguments.rows, form).result()
        print(f"{form}: {path.stat().st_size / 1e6:,.0f} MB")
        for name, read in readers.items():
            result = pool.submit(measure, read, path, form).result()
            print(f"{name}: {result}")


if __name__ == "__main__":
    main()
