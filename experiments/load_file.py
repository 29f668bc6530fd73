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

# "text" is the hard case: long ids, semicolons, decimal commas and day-first dates.
DELIMITERS = {"csv": ",", "dat": "::", "text": ";"}
STEP = 500_000


def generate(path: Path, rows: int, form: str) -> None:
    rng = np.random.default_rng(0)
    delimiter = DELIMITERS[form]
    with path.open("w") as file:
        if form != "dat":
            print("userId", "movieId", "rating", "timestamp", sep=delimiter, file=file)
        for start in range(0, rows, STEP):
            size = min(STEP, rows - start)
            seconds = pa.array(rng.integers(900_000_000, 1_700_000_000, size))
            drawn = rng.integers([[0], [0], [1]], [[1_000_000], [100_000], [11]], (3, size))
            users, items, ratings, times = (
                pa.array(column).cast(pa.string())
                for column in (drawn[0], drawn[1], drawn[2] / 2, seconds)
            )
            if form == "text":
                users, items = pc.utf8_lpad(users, 36, "u"), pc.utf8_lpad(items, 36, "i")
                ratings = pc.replace_substring(ratings, ".", ",")
                times = pc.strftime(seconds.cast(pa.timestamp("s")), "%d.%m.%Y %H:%M:%S")
            lines = pc.binary_join_element_wise(users, items, ratings, times, delimiter)
            print("\n".join(lines.to_pylist()), file=file)


def read_ours(path: Path, form: str) -> int:
    return len(read_interactions(path).users)


def read_plain(path: Path, form: str) -> int:
    """Parse only. Arrow takes one-character delimiters, so it sees `::` as an empty column."""
    table = arrow_csv.read_csv(
        path,
        arrow_csv.ReadOptions(autogenerate_column_names=form == "dat"),
        arrow_csv.ParseOptions(delimiter=DELIMITERS[form][0]),
    )
    return int(table.num_rows)


def measure(read: Callable[[Path, str], int], path: Path, form: str) -> str:
    start = time.perf_counter()
    rows = read(path, form)
    seconds = time.perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return f"{rows:,} rows in {seconds:.1f} s, peak memory {peak / 1e6:,.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--format", choices=DELIMITERS, default="csv")
    args = parser.parse_args()
    # A child's peak starts at its parent's, so each step, generating too, gets a fresh process.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "interactions")
        pool.submit(generate, path, args.rows, args.format).result()
        print(f"{args.format}: {path.stat().st_size / 1e6:,.0f} MB")
        for name, read in (("read_interactions", read_ours), ("plain pyarrow", read_plain)):
            print(f"{name}: {pool.submit(measure, read, path, args.format).result()}")


if __name__ == "__main__":
    main()
