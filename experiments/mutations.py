"""Takes out each protection in turn, on a copy, and checks that a test then fails.

    python -m experiments.mutations [word ...]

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
from pathlib import Path

from experiments.protections import PROTECTIONS, Protection

ROOT = Path(__file__).parents[1]
_TESTS_FAILED = 1  # pytest's other codes mean that the tests did not run


def pytest(copy: Path, tests: list[str]) -> subprocess.CompletedProcess:
    command = [sys.executable, "-m", "pytest", "-x", "-p", "no:cacheprovider", "--tb=line", *tests]
    # Without bytecode, a change within the same second is never missed.
    env = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(command, cwd=copy, env=env, capture_output=True, text=True)


def verdict(copy: Path, protection: Protection) -> str:
    path = copy / "flwr_fsl" / protection.file
    original = path.read_text()
    if original.count(protection.code) != 1:
        return "NOT FOUND"
    path.write_text(original.replace(protection.code, protection.without))
    try:
        done = pytest(copy, [protection.test])
    finally:
        path.write_text(original)
    if done.returncode != _TESTS_FAILED:
        return "NOT RUN" if done.returncode else "MISSED"
    # A mutation that merely breaks the code shows nothing about the test.
    broken = re.search(r"flwr_fsl/\S+: (Name|Type|Attribute)Error", done.stdout)
    return "BROKE THE CODE" if broken else "caught"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    words = parser.parse_args().words
    chosen = [p for p in PROTECTIONS if not words or any(word in p.name for word in words)]
    if not chosen:
        parser.error("no mutation's name has any of these words")
    with tempfile.TemporaryDirectory(prefix="fsl-") as scratch:
        copy = Path(scratch)
        for folder in "flwr_fsl", "configs", "experiments", "tests":
            shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if (done := pytest(copy, sorted({p.test for p in chosen}))).returncode:
            print(f"The tests fail before any mutation:\n{done.stdout}{done.stderr}")
            return 1
        caught = 0
        for protection in chosen:
            found = verdict(copy, protection)
            caught += found == "caught"
            print(f"{found}: {protection.name}", flush=True)
    print(f"{caught} of {len(chosen)} mutations are caught.")
    return int(caught < len(chosen))


if __name__ == "__main__":
    sys.exit(main())
