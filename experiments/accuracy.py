"""Accuracy against FedAvg on MovieLens 100K over three seeds, each method with its tuned rates.

    python -m experiments.accuracy [--output outputs/accuracy] [--jobs 2]

Rates are tuned with seed 0 on the validation item, and never see the test item. FSL with
`examples` weighting computes FedAvg's update, so it takes FedAvg's rates. Run the command again
to go on after an interruption.
"""

import argparse
import json
import statistics
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import yaml

from experiments.common import FLWR_FSL, markdown
from flwr_fsl.recsys.ranking import METRICS

SETTINGS = {"20 clients": [], "100 of 943": ["experiment=one_user"]}
METHODS = {
    "FedAvg": ["strategies=[fedavg]"],
    "FSL, examples": ["strategies=[fsl]"],
    "FSL, per_row": ["strategies=[fsl]", "protocol.weighting=per_row"],
}
TUNED_AS = {"FSL, examples": "FedAvg"}
GRIDS = {
    ("100 of 943", "FSL, per_row"): ["train.user_lr=0.05,0.1", "train.item_lr=0.5,1,2"],
    ("100 of 943", "FedAvg"): ["train.user_lr=0.05,0.1", "train.item_lr=1.5,3,6"],
    ("20 clients", "FSL, per_row"): ["train.user_lr=0.1,0.2,0.4", "train.item_lr=0.2,0.4,0.8"],
    ("20 clients", "FedAvg"): ["train.user_lr=0.1,0.2,0.4", "train.item_lr=0.2,0.4,0.8"],
}


def sweep(
    root: Path, stage: str, case: tuple[str, str], overrides: list[str]
) -> list[tuple[dict, dict]]:
    """Each finished job's training settings and results. Rates that diverge just drop out."""
    folder = root / "-".join([stage, *case]).replace(",", "").replace(" ", "_")
    common = ["runtime=local", "eval_every=1000", "resume=true", f"output_dir={folder}"]
    command = [*FLWR_FSL, "run", "-m", *SETTINGS[case[0]], *METHODS[case[1]], *overrides, *common]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=stage != "tune")
    jobs = []
    for path in sorted(folder.glob("*/summary.json")):
        summary, config = (
            json.loads(path.read_text()),
            yaml.safe_load((path.parent / "config.yaml").read_text()),
        )
        if result := summary.get(config["strategies"][0]):
            jobs.append((config["train"], result))
    print(f"Finished {folder}", flush=True)
    return jobs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs/accuracy"))
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()

    def tune(case: tuple[str, str]) -> list[str]:
        jobs = sweep(arguments.output, "tune", case, [*GRIDS[case], "data.holdout=validation"])
        best, _ = max(jobs, key=lambda job: job[1]["ndcg10"])
        return [f"train.{name}={best[name]:g}" for name in ("user_lr", "item_lr")]

    def test(case: tuple[str, str]) -> list[str]:
        rates = tuned[case[0], TUNED_AS.get(case[1], case[1])].result()
        results = [
            result for _, result in sweep(arguments.output, "test", case, [*rates, "seed=0,1,2"])
        ]
        columns = ([result[metric] for result in results] for metric in METRICS)
        cells = [
            f"{statistics.fmean(values):.3f} ± {statistics.stdev(values):.3f}" for values in columns
        ]
        return [*case, " / ".join(rate.partition("=")[2] for rate in rates), *cells]

    with ThreadPoolExecutor(arguments.jobs) as pool:
        tuned = {case: pool.submit(tune, case) for case in GRIDS}
        rows = list(
            pool.map(test, [(setting, method) for setting in SETTINGS for method in METHODS])
        )
    heading = [
        "clients",
        "method",
        "user / item rate",
        "HR@10",
        "NDCG@10",
        "HR@10 all",
        "NDCG@10 all",
    ]
    (arguments.output / "table.md").write_text(table := markdown([heading, *rows]))
    print(table)


if __name__ == "__main__":
    main()
