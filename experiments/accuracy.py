"""Accuracy against FedAvg on MovieLens 100K over three seeds, each method with its tuned rates.

    python -m experiments.accuracy [--output outputs/accuracy] [--jobs 2] [--no-tuning]

Rates are tuned with seed 0 on the validation item, and never see the test item. FSL with
`examples` weighting computes FedAvg's update, so it takes FedAvg's rates. Run the command again
to go on after an interruption. Tuning takes most of the time, and --no-tuning takes the rates
that it has chosen before.
"""

import argparse
import json
import statistics
import subprocess
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import yaml

from experiments.common import FLWR_FSL, markdown
from flwr_fsl.recsys.ranking import METRICS


class Case(NamedTuple):
    """One row of the table: a key of `SETTINGS` and a key of `METHODS`."""

    setting: str
    method: str


class Job(NamedTuple):
    """A finished job of a sweep: its training settings, and its strategy's results."""

    train: dict
    result: dict


SETTINGS = {"20 clients": [], "100 of 943": ["experiment=one_user"]}
METHODS = {
    "FedAvg": ["strategies=[fedavg]"],
    "FSL, examples": ["strategies=[fsl]"],
    "FSL, per_row": ["strategies=[fsl]", "protocol.weighting=per_row"],
}
# A method in this table is not tuned, and takes the rates of another.
TUNED_AS = {"FSL, examples": "FedAvg"}
GRIDS = {
    Case("100 of 943", "FSL, per_row"): ["train.user_lr=0.05,0.1", "train.item_lr=0.5,1,2"],
    Case("100 of 943", "FedAvg"): ["train.user_lr=0.05,0.1", "train.item_lr=1.5,3,6"],
    Case("20 clients", "FSL, per_row"): ["train.user_lr=0.1,0.2,0.4", "train.item_lr=0.2,0.4,0.8"],
    Case("20 clients", "FedAvg"): ["train.user_lr=0.1,0.2,0.4", "train.item_lr=0.2,0.4,0.8"],
}
# These are the best rates of each grid, which docs/results.md has too.
CHOSEN_RATES = {
    Case("100 of 943", "FSL, per_row"): {"user_lr": "0.1", "item_lr": "0.5"},
    Case("100 of 943", "FedAvg"): {"user_lr": "0.05", "item_lr": "3"},
    Case("20 clients", "FSL, per_row"): {"user_lr": "0.2", "item_lr": "0.4"},
    Case("20 clients", "FedAvg"): {"user_lr": "0.2", "item_lr": "0.4"},
}
HEADING = ["clients", "method", "user / item rate", "HR@10", "NDCG@10", "HR@10 all", "NDCG@10 all"]


def sweep(root: Path, stage: str, case: Case, overrides: list[str]) -> list[Job]:
    """Run one Hydra sweep of the stage "tune" or "test", and return the jobs that finished."""
    name = f"{stage}-{case.setting}-{case.method}"
    folder = root / name.replace(",", "").replace(" ", "_")
    command = [*FLWR_FSL, "run", "-m", *SETTINGS[case.setting], *METHODS[case.method], *overrides]
    command += ["runtime=local", "eval_every=1000", "resume=true", f"output_dir={folder}"]
    # While tuning, a job whose rates diverge fails, and is simply left out.
    subprocess.run(command, stdout=subprocess.DEVNULL, check=stage != "tune")
    jobs = []
    for path in sorted(folder.glob("*/summary.json")):
        summary = json.loads(path.read_text())
        config = yaml.safe_load((path.parent / "config.yaml").read_text())
        result = summary.get(config["strategies"][0])
        if result:
            jobs.append(Job(config["train"], result))
    print(f"Finished {folder}", flush=True)
    return jobs


def tune(root: Path, case: Case) -> dict[str, str]:
    """The rates that do best on the validation item, as text by their names."""
    jobs = sweep(root, "tune", case, [*GRIDS[case], "data.holdout=validation"])
    best = max(jobs, key=lambda job: job.result["ndcg10"])
    return {name: f"{best.train[name]:g}" for name in ("user_lr", "item_lr")}


def table_row(root: Path, tuned: dict[Case, Future], case: Case) -> list[str]:
    """Wait for a case's tuned rates, and measure them on the test item with three seeds."""
    tuned_method = TUNED_AS.get(case.method, case.method)
    rates = tuned[Case(case.setting, tuned_method)].result()
    overrides = [f"train.{name}={rate}" for name, rate in rates.items()]
    jobs = sweep(root, "test", case, [*overrides, "seed=0,1,2"])
    row = [case.setting, case.method, " / ".join(rates.values())]
    for metric in METRICS:
        values = [job.result[metric] for job in jobs]
        row.append(f"{statistics.fmean(values):.3f} ± {statistics.stdev(values):.3f}")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs/accuracy"))
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--no-tuning", action="store_true", help="take the rates chosen before")
    arguments = parser.parse_args()
    root = arguments.output
    rates_of = CHOSEN_RATES.__getitem__ if arguments.no_tuning else partial(tune, root)

    cases = [Case(setting, method) for setting, method in product(SETTINGS, METHODS)]
    with ThreadPoolExecutor(arguments.jobs) as pool:
        # All tuning is queued first, so that no worker waits for tuning that cannot start.
        tuned = {case: pool.submit(rates_of, case) for case in GRIDS}
        rows = list(pool.map(partial(table_row, root, tuned), cases))
    table = markdown([HEADING, *rows])
    (root / "table.md").write_text(table)
    print(table)


if __name__ == "__main__":
    main()
