"""A run or a sweep as one self-contained HTML page, and a CSV."""

import base64
import csv
import io
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jinja2
from matplotlib.figure import Figure

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.results import bytes_plot, display, plots, sweep_plot
from flwr_fsl.experiment.results.outputs import STRATEGIES
from flwr_fsl.experiment.results.stored_runs import (
    PROTOCOL_MEASURES,
    StoredRun,
    distinct_runs_of,
    load_runs,
    varying_keys,
)
from flwr_fsl.recsys.ranking import ALL_METRICS, METRICS
from flwr_fsl.recsys.recall import TARGET_METRICS
from flwr_fsl.recsys.targets import how_rows_count
from flwr_fsl.storage.files import write_whole

# By setting and strategy, the results of the runs that differ only in their seed.
_Results: TypeAlias = dict[tuple[str, str], list[dict[str, Any]]]

_MEASURES = (*METRICS, "seconds_per_round", "bytes_per_client", "union_fraction")
_PROTOCOL_COLUMNS = ("N", "D", "E", "J", "A", "delta", "leak")
_CURVE_FIELDS = ("strategy", "round", "loss", *ALL_METRICS)
_MOST_PLOTTED_KEYS = 4
_MOST_CURVES = 40
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def write_report(folder: Path, page: Path) -> None:
    """Write the HTML to `page`, and the CSV beside it."""
    runs = load_runs(folder)
    finished = [run for run in runs if run.strategies]
    if not finished:
        raise InputError(
            f"{folder} holds no finished run. Give the output_dir of a run or a sweep."
        )
    keys = varying_keys(runs)
    # Seeds are averaged, so they get no rows or plots of their own.
    swept_keys = [key for key in keys if key != "seed"]
    results = _results_by_setting(finished, swept_keys)

    metrics = _metrics_of(finished)
    rows = [(setting, _cells(name, group, metrics)) for (setting, name), group in results.items()]
    explanations = dict.fromkeys(display.explanation(run.summary) for run in finished)
    figures = [*_overview(finished, swept_keys, results), *_curves(finished, keys)]
    shared_config = {key: value for key, value in finished[0].config.items() if key not in keys}
    html = _template().render(
        title=folder.resolve().name,
        runs=finished,
        swept=bool(swept_keys),
        headings=["strategy", "runs", *display.headings(metrics), "N", "storage", "leak"],
        rows=rows,
        explanation=" ".join(explanations),
        notes=list(_notes(runs, keys)),
        figures=[(title, _base64_png(figure)) for title, figure in figures],
        config=shared_config,
    )
    write_whole(page, html.encode())
    write_whole(page.with_suffix(".csv"), _csv(finished, keys).encode())


def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("flwr_fsl.experiment.results", package_path=".")
    return jinja2.Environment(loader=loader, autoescape=True).get_template("report.html")


def _results_by_setting(runs: list[StoredRun], swept_keys: list[str]) -> _Results:
    """A baseline that several jobs share has one entry, under the keys that affect it."""
    results: _Results = {}
    for name in STRATEGIES:
        own_runs = distinct_runs_of(name, runs)
        own_keys = swept_keys
        if name != "fsl":
            own_keys = [key for key in varying_keys(own_runs) if key != "seed"]
        for run in own_runs:
            results.setdefault((run.label(own_keys), name), []).append(run.result(name))
    # A sweep's table would repeat the most popular items' row for every setting.
    most_popular = [run.summary["most_popular"] for run in runs if run.summary.get("most_popular")]
    if most_popular and not swept_keys:
        results["", "most_popular"] = most_popular
    return results


def _metrics_of(runs: list[StoredRun]) -> list[str]:
    """The metrics by which any of the runs is scored."""
    used: set[str] = set()
    for run in runs:
        used.update(display.metrics_of(run.summary))
    return [metric for metric in ALL_METRICS if metric in used]


def _cells(name: str, results: list[dict[str, Any]], metrics: list[str]) -> list[str]:
    """A row of the table: means over the seeds, and for accuracy the standard deviation too."""
    values = {}
    for measure in (*_MEASURES, *TARGET_METRICS, *PROTOCOL_MEASURES):
        values[measure] = [result[measure] for result in results if result.get(measure) is not None]
    means = {measure: statistics.fmean(found) for measure, found in values.items() if found}
    shown_name, *cells = display.result_row(name, means, metrics)
    for column, metric in enumerate(metrics):
        if len(values[metric]) > 1:
            cells[column] += f" ± {statistics.stdev(values[metric]):.3f}"
    cells.append(display.number(means.get("N"), style="g"))
    cells.append(display.size(means.get("storage_bytes")))
    cells.append(display.number(means.get("leak"), style=".1%"))
    return [shown_name, str(len(results)), *cells]


def _notes(runs: list[StoredRun], keys: list[str]) -> Iterator[str]:
    is_single_run = len(runs) == 1
    for run in runs:
        prefix = f"{run.label(keys)}: " if keys else ""
        unfinished = [name for name in run.config["strategies"] if name not in run.summary]
        if unfinished:
            yield f"{prefix}{', '.join(unfinished)} did not finish."
        for remark in display.remarks(run.summary, compare=is_single_run):
            yield prefix + remark
    test_sets = [run.summary.get("test_set") or {} for run in runs]
    # The runs of a sweep mostly share one test file, which is then described once.
    yield from dict.fromkeys(
        how_rows_count(facts) for facts in test_sets if facts.get("holdout") == "test"
    )
    if len(_with_equal_curves(runs, _CURVE_FIELDS)) > _MOST_CURVES:
        yield f"Only the first {_MOST_CURVES} sets of learning curves are shown."


def _overview(
    runs: list[StoredRun], swept_keys: list[str], results: _Results
) -> list[tuple[str, Figure]]:
    """With its title, a plot over each swept key, or else one of the strategies' costs."""
    if swept_keys:
        return [
            (f"By {key}", sweep_plot.plot_over(key, runs, swept_keys))
            for key in swept_keys[:_MOST_PLOTTED_KEYS]
        ]
    by_strategy = {name: group for (_, name), group in results.items() if name in STRATEGIES}
    return [("Time and traffic", plots.costs(by_strategy))]


def _curves(runs: list[StoredRun], keys: list[str]) -> Iterator[tuple[str, Figure]]:
    """With its title, a figure for each distinct set of curves."""
    for equal in _with_equal_curves(runs, _CURVE_FIELDS)[:_MOST_CURVES]:
        figure = plots.learning_curves(equal[0].metrics, equal[0].summary)
        yield f"Learning curves {_named(equal, runs, keys)}", figure
    for equal in _with_equal_curves(runs, (*_CURVE_FIELDS, "bytes_per_client"))[:_MOST_CURVES]:
        by_bytes = bytes_plot.accuracy_by_bytes(equal[0].metrics, equal[0].summary)
        if by_bytes is not None:
            yield f"Accuracy against bytes sent {_named(equal, runs, keys)}", by_bytes


def _with_equal_curves(runs: list[StoredRun], fields: Sequence[str]) -> list[list[StoredRun]]:
    """The runs, in groups whose rounds agree in these fields."""
    groups: dict[frozenset[tuple[Any, ...]], list[StoredRun]] = {}
    for run in runs:
        points = frozenset(tuple(row.get(field) for field in fields) for row in run.metrics)
        groups.setdefault(points, []).append(run)
    return list(groups.values())


def _named(equal: list[StoredRun], runs: list[StoredRun], keys: list[str]) -> str:
    """How a title names the runs that share a figure."""
    if len(equal) == 1:
        return equal[0].label(keys)
    if len(equal) == len(runs):
        return f"(equal in all {len(runs)} runs)"
    return f"(equal in {'; '.join(run.label(keys) for run in equal)})"


def _base64_png(figure: Figure) -> str:
    return base64.b64encode(plots.png(figure)).decode()


def _csv(runs: list[StoredRun], keys: list[str]) -> str:
    """A heading, and a line for each run and strategy."""
    # The test set's metrics and the storage come last, so that they move no other column.
    figures = [*_MEASURES, *_PROTOCOL_COLUMNS, *TARGET_METRICS, "storage_bytes"]
    rows: list[list[Any]] = [["run", *keys, "strategy", "rounds", *figures]]
    for run in runs:
        rows.extend(_csv_row(run, strategy, keys) for strategy in run.strategies)
    text = io.StringIO()
    writer = csv.writer(text)
    for row in rows:
        writer.writerow(_not_a_formula(cell) for cell in row)
    return text.getvalue()


def _csv_row(run: StoredRun, strategy: str, keys: list[str]) -> list[Any]:
    result = run.result(strategy)
    # A baseline leaves the protocol's columns empty.
    protocol = run.summary["protocol"] if strategy == "fsl" else {}
    return [
        run.name,
        *(run.config.get(key) for key in keys),
        strategy,
        result.get("rounds"),
        *(result.get(measure) for measure in _MEASURES),
        *(protocol.get(column) for column in _PROTOCOL_COLUMNS),
        *(result.get(metric) for metric in TARGET_METRICS),
        result.get("storage_bytes"),
    ]


def _not_a_formula(cell: object) -> object:
    """Keep a spreadsheet from taking text for a formula."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
