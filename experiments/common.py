"""What the scripts share: running the command line, and reading what it wrote."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

FLWR_FSL = [sys.executable, "-m", "flwr_fsl.cli.main"]


def run(output_dir: Path, *overrides: str, quiet: bool = False) -> dict:
    """Run one experiment, or go on with it if it was cut short. Returns its summary."""
    command = [*FLWR_FSL, "run", *overrides, f"output_dir={output_dir}", "resume=true"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL if quiet else None)
    return json.loads((output_dir / "summary.json").read_text())


def model(output_dir: Path, strategy: str = "fsl") -> dict[str, np.ndarray]:
    with np.load(output_dir / strategy / "model.npz") as arrays:
        return dict(arrays)


def identical(left: dict, right: dict) -> bool:
    return left.keys() == right.keys() and all(
        np.asarray(left[name]).tobytes() == np.asarray(right[name]).tobytes() for name in left
    )


def markdown(rows: list[list[str]]) -> str:
    heading, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([heading, "|" + "---|" * len(rows[0]), *body]) + "\n"
