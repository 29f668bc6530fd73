"""Kills a run with SIGKILL at random moments, resumes it each time, and compares the models.

python -m experiments.kill_and_resume --kills 20 [overrides]
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.common import FLWR_FSL, identical, model, run

DEFAULTS = ["runtime=local", "strategies=[fsl]", "data=synthetic", "data.items=3000", "clients=8"]
# The run must be long enough to outlast all kills, since it gets a little further before each.
ROUNDS_PER_KILL = 5
SPARE_ROUNDS = 10


def kill_once(command: list[str], delay: float) -> str:
    """Kill the run `delay` seconds after it has shown a round. Returns its last line."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        round_lines = (line for line in process.stdout if " round " in line)
        first_round = next(round_lines, None)
        time.sleep(delay)
        if first_round is None or process.poll() is not None:
            raise SystemExit("The run ended before it could be killed.")
        process.kill()
        lines = [first_round, *process.stdout]
    return lines[-1].strip()


def logged_rounds(output_dir: Path) -> list[int]:
    lines = (output_dir / "metrics.jsonl").read_text().splitlines()
    return [json.loads(line)["round"] for line in lines]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("overrides", nargs="*")
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    rounds = ROUNDS_PER_KILL * arguments.kills + SPARE_ROUNDS
    overrides = [*DEFAULTS, f"rounds={rounds}", *arguments.overrides]

    with tempfile.TemporaryDirectory() as scratch:
        whole = Path(scratch, "whole")
        broken = Path(scratch, "broken")
        expected = run(whole, *overrides, quiet=True)["fsl"]
        command = [*FLWR_FSL, "run", *overrides, f"output_dir={broken}", "resume=true"]
        for kill in range(1, arguments.kills + 1):
            # A delay of up to two rounds can end in training, staging, a commit or an evaluation.
            delay = rng.uniform(0, 2 * expected["seconds_per_round"])
            last_line = kill_once(command, delay)
            print(f"kill {kill}, after: {last_line}", flush=True)
        found = run(broken, *overrides, quiet=True)["fsl"]

        same_model = identical(model(whole), model(broken))
        same_score = found["ndcg10"] == expected["ndcg10"]
        each_round_once = logged_rounds(broken) == list(range(1, found["rounds"] + 1))
    passed = same_model and same_score and each_round_once
    verdict = "bit-identical" if passed else "DIFFERENT"
    print(f"After {arguments.kills} kills the model is {verdict}.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
