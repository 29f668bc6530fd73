"""FSL beside Flower's FedAvg and SecAgg+, in Flower's simulation, with the same training.

    python -m experiments.benchmark [case ...] [--gowalla FILE] [--movietweetings FILE]

The strategies of a case share one `flwr run`. Keep the machine otherwise idle. The million-row
FedAvg needs about 15 GB. Cases that have finished in the output folder are not run again.
"""

import argparse
import json
from pathlib import Path

from matplotlib.ticker import EngFormatter, LogLocator

from experiments import kernels
from experiments.common import markdown, run
from flwr_fsl.experiment.results import display, plots
from flwr_fsl.experiment.results.outputs import STRATEGIES, Outputs

ALL, BOTH, OURS = (
    "strategies=[fsl,fedavg,secaggplus]",
    "strategies=[fsl,fedavg]",
    "strategies=[fsl]",
)
EMBEDDED = "databases=embedded"
LIAR = ["protocol.A=1", "faults.liars=1"]


def synthetic(items: int, rows: int) -> list[str]:
    return ["data=synthetic", f"data.items={items}", f"data.rows_per_client={rows}"]


def own_rows(max_rows: int) -> list[str]:
    return ["protocol.transfer=own_rows", f"train.max_rows={max_rows}"]


def users(count: int) -> list[str]:
    return ["data=file", f"data.max_users={count}", f"clients={count}"]


MEDIUM, LARGE = synthetic(100_000, 100), synthetic(1_000_000, 500)
CROSSOVER = {f"100k-{rows}-rows": [*synthetic(100_000, rows), BOTH] for rows in (1000, 6000)}
# Every case has database servers and ten rounds, unless it says otherwise. With own rows, a server
# loads Numba when it first deals, so rounds 2 and 3 are slow too, and a median needs eight.
CASES = {
    "ml100k": [ALL],
    "100k": [*MEDIUM, ALL],
    "100k-own-rows": [*MEDIUM, *own_rows(100), BOTH],
    "1m": [*LARGE, BOTH, "rounds=4"],
    "1m-own-rows": [*LARGE, *own_rows(500), BOTH, "rounds=8"],
    "10m-own-rows": [*synthetic(10_000_000, 500), *own_rows(500), OURS, "rounds=8"],
    "ml100k-embedded": [EMBEDDED, BOTH],
    "100k-embedded": [*MEDIUM, EMBEDDED, BOTH],
    "100k-own-rows-embedded": [*MEDIUM, *own_rows(100), EMBEDDED, BOTH],
    "1m-embedded": [*LARGE, EMBEDDED, OURS],
    "100k-nodes": [*MEDIUM, "databases=nodes", OURS],
    "100k-liar": [*MEDIUM, *LIAR, OURS],
    "1m-50-rounds": [*LARGE, OURS, "rounds=50"],
    **CROSSOVER,
}
# These need a file, which the option of the name's first word gives.
FILE_CASES = {
    "gowalla-100": [*users(100), *own_rows(128), BOTH],
    "gowalla-100-embedded": [*users(100), *own_rows(128), EMBEDDED, BOTH],
    "gowalla-1000": [*users(1000), *own_rows(128), BOTH, "rounds=3"],
    "gowalla-1000-embedded": [*users(1000), *own_rows(128), EMBEDDED, BOTH, "rounds=3"],
    "movietweetings": [*users(100), ALL, "rounds=6"],
}


def comparison(summaries: dict[str, dict]) -> str:
    rows = [
        [
            "case",
            "strategy",
            "s/round",
            "FSL is faster by",
            "bytes/client",
            "FSL sends fewer by",
            "server MB",
            "worker MB",
        ]
    ]
    for case, summary in summaries.items():
        for name in (name for name in STRATEGIES if name in summary):
            result, ours = summary[name], summary["fsl"]
            time, size = (
                "" if name == "fsl" else f"{result[key] / ours[key]:.2f}×"
                for key in ("seconds_per_round", "bytes_per_client")
            )
            costs = [
                f"{result['seconds_per_round']:.2f}",
                time,
                display.size(result["bytes_per_client"]),
                size,
            ]
            memory = (
                display.number(result[key], ",.0f")
                for key in ("peak_memory_mb", "worker_memory_mb")
            )
            rows.append([case if name == "fsl" else "", display.NAMES[name], *costs, *memory])
    return markdown(rows)


def breakdown(summaries: dict[str, dict]) -> str:
    steps, parties = (
        ("deal", "query", "fetch", "answer", "close", "route", "open"),
        ("ordinary_client", "router", "database"),
    )
    rows = [
        [
            "case",
            "union",
            *(f"{step} s" for step in steps),
            *(party.replace("_", " ") for party in parties),
        ]
    ]
    for case, summary in summaries.items():
        fsl = summary["fsl"]
        seconds = (f"{fsl['seconds_by_step'].get(step, 0):.2f}" for step in steps)
        sizes = (display.size(fsl[f"bytes_per_{party}"]) for party in parties)
        rows.append([case, f"{fsl['union_fraction']:.1%}", *seconds, *sizes])
    return markdown(rows)


def plot(summaries: dict[str, dict], path: Path) -> None:
    figure, (times, sizes, crossing) = plots.panels(3)
    main_cases = [case for case in ("ml100k", "100k", "1m") if case in summaries]
    for panel, key in (times, "seconds_per_round"), (sizes, "bytes_per_client"):
        for offset, (name, style) in enumerate(plots.STYLES.items(), start=-1):
            bars = {
                i + offset / 4: summaries[c][name][key]
                for i, c in enumerate(main_cases)
                if name in summaries[c]
            }
            panel.bar(
                list(bars),
                list(bars.values()),
                0.25,
                color=style["color"],
                label=display.NAMES[name],
            )
        panel.set(title=key.replace("_", " ").capitalize(), yscale="log")
        panel.set_ylim(bottom=0.1 if panel is times else 1e5)
        panel.yaxis.set_major_formatter(EngFormatter("s" if panel is times else "B"))
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.minorticks_off()
        panel.set_xticks(range(len(main_cases)), main_cases)
        found = [summaries[case] for case in ("100k", *CROSSOVER) if case in summaries]
        unions = [100 * summary["fsl"]["union_fraction"] for summary in found]
        ratios = [summary["fedavg"][key] / summary["fsl"][key] for summary in found]
        crossing.loglog(unions, ratios, marker="o", label=key.partition("_")[0])
    crossing.axhline(1, color="grey")
    crossing.set(title="FedAvg ÷ FSL, at 100,000 rows", xlabel="union, % of the table")
    for axis, ticks in (
        (crossing.xaxis, [2, 5, 10, 20, 50]),
        (crossing.yaxis, [0.5, 1, 2, 5, 10, 20]),
    ):
        axis.set_ticks(ticks, map(str, ticks))
    crossing.minorticks_off()
    times.legend()
    crossing.legend()
    plots.save(figure, path)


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
    arguments = parser.parse_args()
    known = CASES | {
        name: [*overrides, f"data.path={path}"]
        for name, overrides in FILE_CASES.items()
        if (path := getattr(arguments, name.partition("-")[0]))
    }
    if strange := set(arguments.cases) - {*known, "kernels"}:
        parser.error(f"these cases are unknown, or lack their file: {sorted(strange)}")
    cases = {name: known[name] for name in arguments.cases or known if name in known}

    summaries = {}
    for name, overrides in cases.items():
        print(f"Running {name}", flush=True)
        folder = arguments.output / name
        # The learning curves are the last thing that a run writes.
        if not (folder / "curves.png").exists():
            run(folder, "rounds=10", "eval_every=0", "databases=servers", *overrides, quiet=True)
        summaries[name] = json.loads((folder / "summary.json").read_text())
    parts = [comparison(summaries), breakdown(summaries)] if summaries else []
    if "1m-50-rounds" in summaries:
        memory = [row["memory_mb"] for row in Outputs(arguments.output / "1m-50-rounds").metrics()]
        parts.append(
            f"Server MB after rounds 10, 20, ... 50: {[round(mb) for mb in memory[9::10]]}\n"
        )
    if "kernels" in (arguments.cases or ["kernels"]):
        parts.append(kernels.measure())
    if "100k" in summaries:
        plot(summaries, arguments.output / "benchmark.png")
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "tables.md").write_text("\n".join(parts))
    print("\n".join(parts))


if __name__ == "__main__":
    main()
