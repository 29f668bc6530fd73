"""The Hydra sweeps of configs/experiment, each with its report, table and plot.

python -m experiments.sweeps leak_costs|liar_costs|dropouts|negative_pool|epsilon [--output DIR]
"""

import argparse
import sqlite3
import statistics
import subprocess
import sys
from collections import defaultdict
from contextlib import closing
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.common import FLWR_FSL, markdown
from flwr_fsl.experiment.results import display, plots
from flwr_fsl.experiment.results.outputs import Outputs, flatten
from flwr_fsl.storage.share_log import ShareLog
from flwr_fsl.storage.share_records import words_for

COSTS = ("read", "repair", "storage")
METRIC_TITLES = {"hr10": "HR@10", "ndcg10": "NDCG@10", "hr10_full": "HR@10 all"}
# A sweep over ε is shown by these metrics, beside these results without privacy.
EPSILON_METRICS = ("hr10", "ndcg10")
REFERENCE_STYLES = {
    "fedavg": plots.STYLES["fedavg"] | {"marker": ""},
    "most_popular": {"color": "grey"},
}

# Each sweep has a function that turns its runs into the rows of a table, and a figure.
Rows = list[list[str]]


def theorem_2(D: int, E: int, leak: float | Fraction) -> tuple[float | Fraction, ...]:
    """The paper's costs of a read, a repair and storage, in symbols for each symbol of the model.

    Storage counts D databases. The costs are exact if `leak` is a Fraction.
    """
    read = max(1, (1 - leak) * (D + E + 1) / (D - E + 1))
    least_repair = Fraction(2, D + 1) if isinstance(leak, Fraction) else 2 / (D + 1)
    repair = max((1 - leak) * 2 * D / ((D - E) * (D - E + 1)), least_repair)
    return read, repair, D * repair


def live_symbols(connection: sqlite3.Connection) -> int:
    """How many symbols a store has in the newest shares of its rows."""
    words_by_row = {}
    for listing in ShareLog(connection, end=0).listings(start=0, stop=sys.maxsize):
        words_by_row |= dict.fromkeys(listing.rows.tolist(), listing.words)
    return sum(words - words_for(planes=0) for words in words_by_row.values())


def measured_costs(run: Outputs) -> list[float]:
    """A run's costs of a read, a repair and storage, in the units of `theorem_2`."""
    rounds = run.metrics()
    read = max(row.get("read_cost", 0) for row in rounds)
    repair = max(row.get("repair_cost", 0) for row in rounds)
    weights = sum(array.size for array in run.model("fsl").values())
    with closing(sqlite3.connect(run.path / "fsl/databases/database-0.sqlite")) as connection:
        symbols = live_symbols(connection)
    storage = run.summary()["protocol"]["D"] * symbols / weights
    return [read, repair, storage]


def leak_costs(runs: list[Outputs]) -> tuple[Rows, Figure]:
    """The measured costs for each E and δ, beside those of Theorem 2."""
    rows = [["E", "δ", "real leak", *(f"{name} (Theorem 2)" for name in COSTS)]]
    points_by_code = defaultdict(list)
    for run in runs:
        protocol = run.summary()["protocol"]
        D = protocol["D"]
        E = protocol["E"]
        delta = protocol["delta"]
        costs = measured_costs(run)
        points_by_code[D, E].append((delta, costs))
        row = [str(E), f"{delta:.2f}", f"{protocol['leak']:.2f}"]
        for measured, predicted in zip(costs, theorem_2(D, E, delta), strict=True):
            row.append(f"{measured:.2f} ({predicted:.2f})")
        rows.append(row)
    return rows, plot_leak_costs(points_by_code)


def plot_leak_costs(points_by_code: dict[tuple[int, int], list[tuple]]) -> Figure:
    """Draw a panel for each cost. Each (D, E) has a list of δ with the costs measured there."""
    figure, axes = plots.panels(len(COSTS))
    all_deltas = np.linspace(0, 1, num=301)
    for index, (panel, name) in enumerate(zip(axes, COSTS, strict=True)):
        for (D, E), points in points_by_code.items():
            predicted = [theorem_2(D, E, delta)[index] for delta in all_deltas]
            (line,) = panel.plot(all_deltas, predicted, label=f"Theorem 2, E={E}")
            deltas = [delta for delta, _ in points]
            measured = [costs[index] for _, costs in points]
            panel.plot(deltas, measured, "o", color=line.get_color(), label=f"measured, E={E}")
        panel.set(title=f"{name.capitalize()}, symbols per weight", xlabel="δ")
        panel.set_ylim(bottom=0)
    axes[0].legend()
    return figure


def liar_costs(runs: list[Outputs]) -> tuple[Rows, Figure]:
    """Time and traffic for each A, the number of liars that a run allows for."""
    summaries = [run.summary() for run in runs]
    titles = {"seconds_per_round": "Seconds per round", "bytes_per_client": "Bytes per client"}
    labels = [str(summary["protocol"]["A"]) for summary in summaries]
    figure, axes = plots.panels(len(titles))
    for panel, (key, title) in zip(axes, titles.items(), strict=True):
        panel.bar(labels, [summary["fsl"][key] for summary in summaries])
        panel.set(title=title, xlabel="A")

    rows = [["A", "N", "s/round", "bytes/client", "liars named"]]
    for summary in summaries:
        protocol = summary["protocol"]
        fsl = summary["fsl"]
        row = [
            str(protocol["A"]),
            str(protocol["N"]),
            f"{fsl['seconds_per_round']:.2f}",
            display.size(fsl["bytes_per_client"]),
            str(len(fsl["events"]["liars"])),
        ]
        rows.append(row)
    return rows, figure


def accuracy_by(setting: str, runs: list[Outputs]) -> tuple[Rows, Figure]:
    """The mean accuracy over the seeds, and its standard deviation, for each value of a setting."""
    results_by_value = defaultdict(list)
    for run in runs:
        value = dict(flatten(run.config()))[setting]
        results_by_value[f"{value:g}"].append(run.summary()["fsl"])

    rows = [[value] for value in results_by_value]
    figure, axes = plots.panels(len(METRIC_TITLES))
    for panel, (metric, title) in zip(axes, METRIC_TITLES.items(), strict=True):
        means = []
        spreads = []
        for row, results in zip(rows, results_by_value.values(), strict=True):
            scores = [result[metric] for result in results]
            mean = statistics.fmean(scores)
            spread = statistics.stdev(scores)
            row.append(f"{mean:.3f} ± {spread:.3f}")
            means.append(mean)
            spreads.append(spread)
        panel.errorbar(list(results_by_value), means, spreads, marker="o", capsize=3)
        panel.set(title=title, xlabel=setting)
    heading = [f"`{setting}`", *METRIC_TITLES.values()]
    return [heading, *rows], figure


def epsilon(runs: list[Outputs]) -> tuple[Rows, Figure]:
    """Accuracy for each budget ε, beside FedAvg without privacy and the most popular items."""
    summaries = {run.config()["privacy"]["epsilon"]: run.summary() for run in runs}
    results = {budget: summary["fsl"] for budget, summary in summaries.items()}
    # The references do not depend on ε, so any run's will do.
    first_summary = next(iter(summaries.values()))
    references = {name: first_summary[name] for name in REFERENCE_STYLES}

    def scores(result: dict) -> list[str]:
        return [f"{result[metric]:.3f}" for metric in EPSILON_METRICS]

    rows = [["", "ε spent", "Rows selected", "HR@10", "NDCG@10"]]
    for budget, result in results.items():
        spent = f"{result['privacy']['epsilon']:.2f}"
        selected = f"{result['privacy']['rows_selected']:,}"
        rows.append([f"ε = {budget:g}", spent, selected, *scores(result)])
    for name, result in references.items():
        rows.append([display.NAMES[name], "", "", *scores(result)])
    return rows, plot_epsilon(results, references)


def plot_epsilon(results: dict[float, dict], references: dict[str, dict]) -> Figure:
    budgets = list(results)
    figure, axes = plots.panels(len(EPSILON_METRICS))
    for panel, metric in zip(axes, EPSILON_METRICS, strict=True):
        scores = [result[metric] for result in results.values()]
        panel.plot(budgets, scores, label="FSL with privacy", **plots.STYLES["fsl"])
        for name, result in references.items():
            panel.axhline(result[metric], label=display.NAMES[name], **REFERENCE_STYLES[name])
        panel.set(title=METRIC_TITLES[metric], xlabel="ε", xscale="log")
        panel.set_xticks(budgets, [f"{budget:g}" for budget in budgets])
        panel.minorticks_off()
    axes[0].legend()
    return figure


SWEEPS = {
    "leak_costs": leak_costs,
    "liar_costs": liar_costs,
    "epsilon": epsilon,
    "dropouts": partial(accuracy_by, "faults.client_dropout"),
    "negative_pool": partial(accuracy_by, "train.negative_pool"),
}


def finished_runs(folder: Path) -> list[Outputs]:
    """The jobs of a sweep that have a summary, in the order in which Hydra numbered them."""
    jobs = [path.parent for path in folder.glob("*/summary.json")]
    jobs.sort(key=lambda job: int(job.name))
    return [Outputs(job) for job in jobs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=SWEEPS)
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    arguments = parser.parse_args()
    name = arguments.name
    folder = arguments.output / name
    overrides = [f"experiment={name}", f"output_dir={folder}", "resume=true"]
    subprocess.run([*FLWR_FSL, "run", "-m", *overrides], check=True)
    subprocess.run([*FLWR_FSL, "report", str(folder)], check=True)

    present = SWEEPS[name]
    rows, figure = present(finished_runs(folder))
    plots.save(figure, folder / f"{name}.png")
    table = markdown(rows)
    (folder / "table.md").write_text(table)
    print(table)


if __name__ == "__main__":
    main()
