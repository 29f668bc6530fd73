"""What the scripts share: running the command line, and reading what it wrote."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

FLWR_FSL = [sys.executable, "-m", "flwr_fsl.cli.main"]


def run(output_dir: Path, *overrides: str, quiet: bool = False) -> dict:
    """Run one experiment, or go on with it if it was cut short. Returns its summary."""
    command = [*FLWR_FSL, "run", *overrides, f"output_dir={output_dir}", "resume=true"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL if quiet else None)
    return json.loads((output_dir / "summary.json").read_text())


def model(output_dir: Path, strategy: str = "fsl") -> dict[str, np.ndarray]:
    """The arrays that a strategy of a finished run has trained."""
    with np.load(output_dir / strategy / "model.npz") as arrays:
        return dict(arrays)


def identical(left: dict, right: dict) -> bool:
    """Whether two models have the same arrays, bit for bit. They may be NumPy's or torch's."""
    if left.keys() != right.keys():
        return False
    return all(_bits(left[name]) == _bits(right[name]) for name in left)


def _bits(array: ArrayLike) -> bytes:
    return np.asarray(array).tobytes()


def markdown(rows: list[list[str]]) -> str:
    """A Markdown table, whose heading is the first row."""
    heading, *body = [f"| {' | '.join(row)} |" for row in rows]
    rule = "|" + "---|" * len(rows[0])
    return "\n".join([heading, rule, *body]) + "\n"
