"""Takes out each protection in turn, on a copy, and checks that a test then fails.

    python -m experiments.mutations [--jobs N] [word ...]

It exits with 0 only if the tests pass as the code is, and every mutation is caught. Words choose
the mutations whose names have them. A new protection gets its line in `protections/`.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue

from experiments.protections import PROTECTIONS, Protection

ROOT = Path(__file__).parents[1]
_COPIED_FOLDERS = ("flwr_fsl", "configs", "experiments", "tests")
_TESTS_FAILED = 1  # The other nonzero exit codes of pytest mean that the tests did not run.
_BROKEN_CODE = re.compile(r"flwr_fsl/\S+: (Name|Type|Attribute)Error")


class Copies:
    """One copy of the project for each worker, so that no test sees another's mutation."""

    def __init__(self, scratch: Path, count: int) -> None:
        self._free: SimpleQueue[Path] = SimpleQueue()
        no_bytecode = shutil.ignore_patterns("*.pyc")
        for number in range(count):
            copy = scratch / str(number)
            for folder in _COPIED_FOLDERS:
                shutil.copytree(ROOT / folder, copy / folder, ignore=no_bytecode)
            shutil.copy(ROOT / "pyproject.toml", copy)
            self._free.put(copy)

    @contextmanager
    def borrow(self) -> Iterator[Path]:
        """Lend a copy that no other worker is using. It must come back unchanged."""
        copy = self._free.get()
        try:
            yield copy
        finally:
            self._free.put(copy)


def pytest(copy: Path, tests: list[str]) -> subprocess.CompletedProcess:
    command = [sys.executable, "-m", "pytest", "-x", "-p", "no:cacheprovider", "--tb=line", *tests]
    # Python would reuse cached bytecode after a change that keeps a file's size and second.
    env = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(command, cwd=copy, env=env, capture_output=True, text=True)


def run_unchanged(copies: Copies, chosen: list[Protection]) -> subprocess.CompletedProcess:
    """Run the tests of these protections on the code as it is."""
    tests = sorted({protection.test for protection in chosen})
    with copies.borrow() as copy:
        return pytest(copy, tests)


def verdict(copies: Copies, protection: Protection) -> str:
    """Run a protection's test without the protection, and say whether the test noticed."""
    with copies.borrow() as copy:
        path = copy / "flwr_fsl" / protection.file
        original = path.read_text()
        if original.count(protection.code) != 1:
            return "NOT FOUND"
        path.write_text(original.replace(protection.code, protection.without))
        try:
            done = pytest(copy, [protection.test])
        finally:
            path.write_text(original)
    if done.returncode == 0:
        return "MISSED"
    if done.returncode != _TESTS_FAILED:
        return "NOT RUN"
    # A mutation that merely breaks the code shows nothing about the test.
    if _BROKEN_CODE.search(done.stdout):
        return "BROKE THE CODE"
    return "caught"


def check(chosen: list[Protection], copies: Copies, pool: ThreadPoolExecutor) -> bool:
    """Print the verdicts in the order of the list, and return whether all are "caught"."""
    unchanged = pool.submit(run_unchanged, copies, chosen)
    verdicts = [pool.submit(verdict, copies, protection) for protection in chosen]
    # The mutations start at once, but their verdicts count only if the unchanged code passes.
    done = unchanged.result()
    if done.returncode:
        print(f"The tests fail before any mutation:\n{done.stdout}{done.stderr}")
        return False
    caught = 0
    for protection, pending in zip(chosen, verdicts, strict=True):
        found = pending.result()
        if found == "caught":
            caught += 1
        print(f"{found}: {protection.name}", flush=True)
    print(f"{caught} of {len(chosen)} mutations are caught.")
    return caught == len(chosen)


def named_by(words: list[str]) -> list[Protection]:
    """The protections whose names have any of these words, or all if there are no words."""
    if not words:
        return PROTECTIONS
    return [each for each in PROTECTIONS if any(word in each.name for word in words)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument(
        "--jobs",
        type=int,
        default=os.cpu_count() or 1,
        help="how many mutations to check side by side (default: the number of cores)",
    )
    arguments = parser.parse_args()
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    chosen = named_by(arguments.words)
    if not chosen:
        parser.error("no mutation's name has any of these words")
    # There is one run of pytest for each mutation, and one for the unchanged code.
    workers = min(arguments.jobs, len(chosen) + 1)
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch:
        copies = Copies(Path(scratch), workers)
        pool = ThreadPoolExecutor(workers)
        try:
            all_caught = check(chosen, copies, pool)
        finally:
            # After an early failure or Ctrl-C, the mutations that still wait are dropped.
            pool.shutdown(cancel_futures=True)
    return 0 if all_caught else 1


if __name__ == "__main__":
    sys.exit(main())
