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


def kill_once(command: list[str], delay: float) -> str:
    """Kill the run `delay` seconds after it has shown a round. Returns its last line."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        line = next((line for line in process.stdout if " round " in line), None)
        time.sleep(delay)
        if line is None or process.poll() is not None:
            raise SystemExit("The run ended before it could be killed.")
        process.kill()
        return [line, *process.stdout][-1].strip()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("overrides", nargs="*")
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    overrides = [*DEFAULTS, f"rounds={5 * arguments.kills + 10}", *arguments.overrides]
    with tempfile.TemporaryDirectory() as scratch:
        whole, broken = Path(scratch, "whole"), Path(scratch, "broken")
        expected = run(whole, *overrides, quiet=True)["fsl"]
        command = [*FLWR_FSL, "run", *overrides, f"output_dir={broken}", "resume=true"]
        for kill in range(1, arguments.kills + 1):
            # Any moment within two rounds: in training, staging, the commit or an evaluation.
            delay = rng.uniform(0, 2 * expected["seconds_per_round"])
            print(f"kill {kill}, after: {kill_once(command, delay)}", flush=True)
        found = run(broken, *overrides, quiet=True)["fsl"]
        lines = (broken / "metrics.jsonl").read_text().splitlines()
        same = (
            identical(model(whole), model(broken))
            and found["ndcg10"] == expected["ndcg10"]
            and [json.loads(line)["round"] for line in lines] == [*range(1, found["rounds"] + 1)]
        )
    print(f"After {arguments.kills} kills the model is {'bit-identical' if same else 'DIFFERENT'}.")
    return int(not same)


if __name__ == "__main__":
    sys.exit(main())
