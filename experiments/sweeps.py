"""The Hydra sweeps of configs/experiment, each with its report, table and plot.

python -m experiments.sweeps leak_costs|liar_costs|dropouts|negative_pool|epsilon [--output DIR]
"""

import argparse
import sqlite3
import statistics
import subprocess
from collections import defaultdict
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from experiments.common import FLWR_FSL, markdown
from flwr_fsl.experiment.results import display, plots
from flwr_fsl.experiment.results.outputs import Outputs, flatten
from flwr_fsl.recsys.ranking import METRICS

COSTS = ("read", "repair", "storage")


def theorem_2(D, E, leak):
    """The paper's costs per model symbol, as exact as `leak` is. Storage counts D databases."""
    read = max(1, (1 - leak) * (D + E + 1) / (D - E + 1))
    repair = max((1 - leak) * 2 * D / ((D - E) * (D - E + 1)), (0 * leak + 2) / (D + 1))
    return read, repair, D * repair


def measured_costs(run: Outputs) -> list[float]:
    """Symbols that clients downloaded, and that lie in a database's file, per weight."""
    rounds, weights = run.metrics(), sum(array.size for array in run.model("fsl").values())
    with closing(sqlite3.connect(run.path / "fsl/databases/database-0.sqlite")) as store:
        # Three words of a record are its row, version and checksum.
        (symbols,) = store.execute("SELECT sum(length(record) / 4 - 3) FROM shares").fetchone()
    downloads = [max(row.get(f"{name}_cost", 0) for row in rounds) for name in COSTS[:2]]
    return [*downloads, run.summary()["protocol"]["D"] * symbols / weights]


def leak_costs(runs: list[Outputs]):
    figure, axes = plots.panels(3)
    rows = [["E", "δ", "real leak", *(f"{name} (Theorem 2)" for name in COSTS)]]
    deltas, points = np.linspace(0, 1, 301), defaultdict(list)
    for run in runs:
        p, measured = run.summary()["protocol"], measured_costs(run)
        points[p["D"], p["E"]].append([p["delta"], *measured])
        pairs = zip(measured, theorem_2(p["D"], p["E"], p["delta"]), strict=True)
        rows.append(
            [
                str(p["E"]),
                f"{p['delta']:.2f}",
                f"{p['leak']:.2f}",
                *(f"{a:.2f} ({b:.2f})" for a, b in pairs),
            ]
        )
    for column, (panel, name) in enumerate(zip(axes, COSTS, strict=True)):
        for (D, E), found in points.items():
            (line,) = panel.plot(
                deltas, [theorem_2(D, E, d)[column] for d in deltas], label=f"Theorem 2, E={E}"
            )
            panel.plot(
                *np.array(found)[:, [0, column + 1]].T,
                "o",
                color=line.get_color(),
                label=f"measured, E={E}",
            )
        panel.set(title=f"{name.capitalize()}, symbols per weight", xlabel="δ", ylim=(0, None))
    axes[0].legend()
    return rows, figure


def liar_costs(runs: list[Outputs]):
    measures = {"seconds_per_round": "Seconds per round", "bytes_per_client": "Bytes per client"}
    summaries = [run.summary() for run in runs]
    figure, axes = plots.panels(2)
    for panel, (key, title) in zip(axes, measures.items(), strict=True):
        panel.bar([str(s["protocol"]["A"]) for s in summaries], [s["fsl"][key] for s in summaries])
        panel.set(title=title, xlabel="A")
    rows = [["A", "N", "s/round", "bytes/client", "liars named"]]
    for p, fsl in ((s["protocol"], s["fsl"]) for s in summaries):
        costs = f"{fsl['seconds_per_round']:.2f}", display.size(fsl["bytes_per_client"])
        rows.append([str(p["A"]), str(p["N"]), *costs, str(len(fsl["events"]["liars"]))])
    return rows, figure


def accuracy_by(setting: str, runs: list[Outputs]):
    results = defaultdict(list)
    for run in runs:
        results[f"{dict(flatten(run.config()))[setting]:g}"].append(run.summary()["fsl"])
    figure, axes = plots.panels(3)
    rows = [[f"`{setting}`", "HR@10", "NDCG@10", "HR@10 all"], *([value] for value in results)]
    for panel, key, title in zip(axes, METRICS, rows[0][1:], strict=False):
        values = [[result[key] for result in seeds] for seeds in results.values()]
        means, spreads = list(map(statistics.fmean, values)), list(map(statistics.stdev, values))
        panel.errorbar(list(results), means, spreads, marker="o", capsize=3)
        panel.set(title=title, xlabel=setting)
        for row, mean, spread in zip(rows[1:], means, spreads, strict=True):
            row.append(f"{mean:.3f} ± {spread:.3f}")
    return rows, figure


def epsilon(runs: list[Outputs]):
    summaries = {run.config()["privacy"]["epsilon"]: run.summary() for run in runs}
    first = next(iter(summaries.values()))
    floors = {"fedavg": plots.STYLES["fedavg"] | {"marker": ""}, "most_popular": {"color": "grey"}}
    figure, axes = plots.panels(2)
    for panel, key, title in zip(axes, METRICS, ["HR@10", "NDCG@10"], strict=False):
        found = [summary["fsl"][key] for summary in summaries.values()]
        panel.plot(list(summaries), found, label="FSL with privacy", **plots.STYLES["fsl"])
        for name, style in floors.items():
            panel.axhline(first[name][key], label=display.NAMES[name], **style)
        panel.set(title=title, xlabel="ε", xscale="log")
        panel.set_xticks(list(summaries), [f"{budget:g}" for budget in summaries])
        panel.minorticks_off()
    axes[0].legend()
    rows = [["", "ε spent", "Rows selected", "HR@10", "NDCG@10"]]
    for budget, fsl in ((budget, summary["fsl"]) for budget, summary in summaries.items()):
        spent = f"{fsl['privacy']['epsilon']:.2f}", f"{fsl['privacy']['rows_selected']:,}"
        rows.append([f"ε = {budget:g}", *spent, *(f"{fsl[key]:.3f}" for key in METRICS[:2])])
    for name in floors:
        rows.append([display.NAMES[name], "", "", *(f"{first[name][k]:.3f}" for k in METRICS[:2])])
    return rows, figure


def main() -> None:
    sweeps = {
        "leak_costs": leak_costs,
        "liar_costs": liar_costs,
        "epsilon": epsilon,
        "dropouts": partial(accuracy_by, "faults.client_dropout"),
        "negative_pool": partial(accuracy_by, "train.negative_pool"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=sweeps)
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    arguments = parser.parse_args()
    folder = arguments.output / arguments.name
    sweep = ["-m", f"experiment={arguments.name}", f"output_dir={folder}", "resume=true"]
    subprocess.run([*FLWR_FSL, "run", *sweep], check=True)
    subprocess.run([*FLWR_FSL, "report", str(folder)], check=True)
    jobs = sorted(
        (path.parent for path in folder.glob("*/summary.json")), key=lambda job: int(job.name)
    )
    rows, figure = sweeps[arguments.name]([Outputs(job) for job in jobs])
    plots.save(figure, folder / f"{arguments.name}.png")
    (folder / "table.md").write_text(markdown(rows))
    print(markdown(rows))


if __name__ == "__main__":
    main()
