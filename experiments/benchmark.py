"""FSL beside Flower's FedAvg and SecAgg+, in Flower's simulation, with the same training.

    python -m experiments.benchmark [case ...] [--gowalla FILE] [--movietweetings FILE]
    python -m experiments.benchmark --targets [case ...] [--runs 3] [--supernodes 2]

The strategies of a case share one `flwr run`. Keep the machine otherwise idle. The million-row
FedAvg needs about 15 GB. Cases that have finished in the output folder are not run again.

With --targets, it takes a few short cases instead, runs each several times, and gives each ratio
with its range. Finished runs are kept, so it can be stopped, and asked for more cases or runs.
"""

import argparse
import json
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator

from experiments import kernels, targets
from experiments.common import markdown, run
from flwr_fsl.experiment.results import display, plots
from flwr_fsl.experiment.results.outputs import STRATEGIES, Outputs

ALL = "strategies=[fsl,fedavg,secaggplus]"
BOTH = "strategies=[fsl,fedavg]"
OURS = "strategies=[fsl]"
EMBEDDED = "databases=embedded"
LIAR = ["protocol.A=1", "faults.liars=1"]


def synthetic(items: int, rows: int) -> list[str]:
    return ["data=synthetic", f"data.items={items}", f"data.rows_per_client={rows}"]


def own_rows(max_rows: int) -> list[str]:
    return ["protocol.transfer=own_rows", f"train.max_rows={max_rows}"]


def users(count: int) -> list[str]:
    """So many users of a file, each as a client of its own."""
    return ["data=file", f"data.max_users={count}", f"clients={count}"]


MEDIUM = synthetic(items=100_000, rows=100)
LARGE = synthetic(items=1_000_000, rows=500)
HUGE = synthetic(items=10_000_000, rows=500)
# These cases have ever larger unions, to show where FSL stops being cheaper than FedAvg.
CROSSOVER = {
    "100k-1000-rows": [*synthetic(items=100_000, rows=1000), BOTH],
    "100k-6000-rows": [*synthetic(items=100_000, rows=6000), BOTH],
}
# Every case has these settings, unless it overrides them.
DEFAULTS = ["rounds=10", "eval_every=0", "databases=servers"]
# With own rows, a server loads Numba when it first deals. That slows rounds 2 and 3 as well as the
# first, so those cases need eight rounds for a median.
CASES = {
    "ml100k": [ALL],
    "100k": [*MEDIUM, ALL],
    "100k-own-rows": [*MEDIUM, *own_rows(max_rows=100), BOTH],
    "1m": [*LARGE, BOTH, "rounds=4"],
    "1m-own-rows": [*LARGE, *own_rows(max_rows=500), BOTH, "rounds=8"],
    "10m-own-rows": [*HUGE, *own_rows(max_rows=500), OURS, "rounds=8"],
    "ml100k-embedded": [EMBEDDED, BOTH],
    "100k-embedded": [*MEDIUM, EMBEDDED, BOTH],
    "100k-own-rows-embedded": [*MEDIUM, *own_rows(max_rows=100), EMBEDDED, BOTH],
    "1m-embedded": [*LARGE, EMBEDDED, OURS],
    "100k-nodes": [*MEDIUM, "databases=nodes", OURS],
    "100k-liar": [*MEDIUM, *LIAR, OURS],
    "1m-50-rounds": [*LARGE, OURS, "rounds=50"],
    **CROSSOVER,
}
# Each of these cases needs a file. The first word of its name is the option that gives the file.
FILE_CASES = {
    "gowalla-100": [*users(100), *own_rows(max_rows=128), BOTH],
    "gowalla-100-embedded": [*users(100), *own_rows(max_rows=128), EMBEDDED, BOTH],
    "gowalla-1000": [*users(1000), *own_rows(max_rows=128), BOTH, "rounds=3"],
    "gowalla-1000-embedded": [*users(1000), *own_rows(max_rows=128), EMBEDDED, BOTH, "rounds=3"],
    "movietweetings": [*users(100), ALL, "rounds=6"],
}

COMPARISON_HEADING = [
    "case",
    "strategy",
    "s/round",
    "FSL is faster by",
    "bytes/client",
    "FSL sends fewer by",
    "server MB",
    "worker MB",
]
STEPS = ("deal", "query", "fetch", "answer", "close", "route", "open")
PARTIES = ("ordinary_client", "router", "database")
BAR_WIDTH = 0.25


def comparison(summaries: dict[str, dict]) -> str:
    """A table of each strategy's time, traffic and memory in each case."""
    rows = [COMPARISON_HEADING]
    for case, summary in summaries.items():
        for strategy in STRATEGIES:
            if strategy in summary:
                rows.append(comparison_row(case, strategy, summary))
    return markdown(rows)


def comparison_row(case: str, strategy: str, summary: dict) -> list[str]:
    result = summary[strategy]

    def ratio_to_fsl(key: str) -> str:
        if strategy == "fsl":
            return ""
        return f"{result[key] / summary['fsl'][key]:.2f}×"

    return [
        case if strategy == "fsl" else "",
        display.NAMES[strategy],
        f"{result['seconds_per_round']:.2f}",
        ratio_to_fsl("seconds_per_round"),
        display.size(result["bytes_per_client"]),
        ratio_to_fsl("bytes_per_client"),
        display.number(result["peak_memory_mb"], ",.0f"),
        display.number(result["worker_memory_mb"], ",.0f"),
    ]


def breakdown(summaries: dict[str, dict]) -> str:
    """A table of FSL's time by step, and of its traffic by party, in each case."""
    heading = ["case", "union"]
    heading += [f"{step} s" for step in STEPS]
    heading += [party.replace("_", " ") for party in PARTIES]
    rows = [heading]
    for case, summary in summaries.items():
        fsl = summary["fsl"]
        seconds = [f"{fsl['seconds_by_step'].get(step, 0):.2f}" for step in STEPS]
        sizes = [display.size(fsl[f"bytes_per_{party}"]) for party in PARTIES]
        rows.append([case, f"{fsl['union_fraction']:.1%}", *seconds, *sizes])
    return markdown(rows)


def memory_over_time(folder: Path) -> str:
    """A line that shows whether the server's memory grows in a run of 50 rounds."""
    every_tenth_round = Outputs(folder).metrics()[9::10]
    megabytes = [round(row["memory_mb"]) for row in every_tenth_round]
    return f"Server MB after rounds 10, 20, ... 50: {megabytes}\n"


def plot(summaries: dict[str, dict], path: Path) -> None:
    figure, (times, sizes, crossover) = plots.panels(3)
    plot_bars(times, summaries, "seconds_per_round", unit="s", bottom=0.1)
    plot_bars(sizes, summaries, "bytes_per_client", unit="B", bottom=1e5)
    sizes.legend(loc="upper left")
    plot_crossover(crossover, summaries)
    plots.save(figure, path)


def plot_bars(panel: Axes, summaries: dict[str, dict], key: str, unit: str, bottom: float) -> None:
    """Draw one cost as a group of bars for each main case, with a bar for each strategy."""
    cases = [case for case in ("ml100k", "100k", "1m") if case in summaries]
    # The three strategies stand to the left of a case's tick, on it, and to its right.
    for offset, (strategy, style) in enumerate(plots.STYLES.items(), start=-1):
        places = []
        heights = []
        for tick, case in enumerate(cases):
            if strategy in summaries[case]:
                places.append(tick + offset * BAR_WIDTH)
                heights.append(summaries[case][strategy][key])
        if places:
            label = display.NAMES[strategy]
            panel.bar(places, heights, BAR_WIDTH, color=style["color"], label=label)
    panel.set(title=key.replace("_", " ").capitalize(), yscale="log")
    panel.set_ylim(bottom=bottom)
    panel.yaxis.set_major_formatter(EngFormatter(unit))
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    panel.minorticks_off()
    panel.set_xticks(range(len(cases)), cases)


def plot_crossover(panel: Axes, summaries: dict[str, dict]) -> None:
    """Draw how FSL's lead over FedAvg shrinks as the union covers more of the table."""
    runs = [summaries[case] for case in ("100k", *CROSSOVER) if case in summaries]
    union_percents = [100 * summary["fsl"]["union_fraction"] for summary in runs]
    for label, key in {"seconds": "seconds_per_round", "bytes": "bytes_per_client"}.items():
        ratios = [summary["fedavg"][key] / summary["fsl"][key] for summary in runs]
        panel.loglog(union_percents, ratios, marker="o", label=label)
    panel.axhline(y=1, color="grey")
    panel.set(title="FedAvg ÷ FSL, at 100,000 rows", xlabel="union, % of the table")
    percent_ticks = [2, 5, 10, 20, 50]
    ratio_ticks = [0.5, 1, 2, 5, 10, 20]
    panel.set_xticks(percent_ticks, map(str, percent_ticks))
    panel.set_yticks(ratio_ticks, map(str, ratio_ticks))
    panel.minorticks_off()
    panel.legend()


def available_cases(arguments: argparse.Namespace) -> dict[str, list[str]]:
    """The overrides of every case that needs no file, or whose file was given."""
    cases = dict(CASES)
    for name, overrides in FILE_CASES.items():
        option = name.partition("-")[0]
        path = getattr(arguments, option)
        if path:
            cases[name] = [*overrides, f"data.path={path}"]
    return cases


def run_case(folder: Path, overrides: list[str]) -> dict:
    """Run a case unless it has finished before, and return its summary."""
    # The learning curves are the last thing that a run writes.
    if not (folder / "curves.png").exists():
        run(folder, *DEFAULTS, *overrides, quiet=True)
    return json.loads((folder / "summary.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "cases", nargs="*", help=f"default: all of {', '.join(CASES | FILE_CASES)}, kernels"
    )
    parser.add_argument("--gowalla", type=Path, help="Gowalla, as a list of items for each user")
    parser.add_argument("--movietweetings", type=Path, help="MovieTweetings' ratings.dat")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    parser.add_argument(
        "--targets", action="store_true", help=f"its cases are {', '.join(targets.CASES)}"
    )
    parser.add_argument("--runs", type=int, default=3, help="of each case, with --targets")
    parser.add_argument("--supernodes", type=int, default=2, help="with --targets")
    arguments = parser.parse_args()
    if arguments.targets:
        run_targets(parser, arguments)
    else:
        run_cases(parser, arguments)


def run_targets(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    wanted = arguments.cases if arguments.cases else list(targets.CASES)
    unknown = set(wanted) - set(targets.CASES)
    if unknown:
        parser.error(f"{sorted(unknown)} are not among the targets: {', '.join(targets.CASES)}")
    output = arguments.output / f"targets-{arguments.supernodes}-supernodes"
    print(targets.measure(wanted, arguments.runs, arguments.supernodes, output))


def run_cases(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    output = arguments.output
    available = available_cases(arguments)
    everything = [*available, "kernels"]
    wanted = arguments.cases if arguments.cases else everything
    unknown = set(wanted) - set(everything)
    if unknown:
        parser.error(f"these cases are unknown, or lack their file: {sorted(unknown)}")

    cases = {name: available[name] for name in wanted if name != "kernels"}
    summaries = {}
    for name, overrides in cases.items():
        print(f"Running {name}", flush=True)
        summaries[name] = run_case(output / name, overrides)

    sections = []
    if summaries:
        sections.append(comparison(summaries))
        sections.append(breakdown(summaries))
    if "1m-50-rounds" in summaries:
        sections.append(memory_over_time(output / "1m-50-rounds"))
    if "kernels" in wanted:
        sections.append(kernels.measure())
    if "100k" in summaries:
        plot(summaries, output / "benchmark.png")
    text = "\n".join(sections)
    output.mkdir(parents=True, exist_ok=True)
    (output / "tables.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
