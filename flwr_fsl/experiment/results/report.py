"""A run or a sweep as one self-contained HTML page, and a CSV."""

import base64
import csv
import io
import statistics
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.results import display, plots
from flwr_fsl.experiment.results.outputs import STRATEGIES, SUMMARY, Outputs, Row, flatten
from flwr_fsl.recsys.ranking import METRICS
from flwr_fsl.storage.files import write_whole

_MEASURES = (*METRICS, "seconds_per_round", "bytes_per_client", "union_fraction")
_PLOTTED = {
    "hr10": "HR@10, 99 negatives",
    "seconds_per_round": "Seconds per round",
    "bytes_per_client": "Bytes per client and round",
}
_FOLLOWERS = ("protocol.N", "protocol.D", "protocol.J")
_MOST_CURVES = 40


@dataclass
class _Run:
    name: str
    config: dict[str, Any]
    summary: dict[str, Any]
    metrics: list[Row]

    @property
    def strategies(self) -> list[str]:
        return [name for name in STRATEGIES if name in self.summary]

    def label(self, keys: list[str]) -> str:
        return " ".join(f"{key}={self.config.get(key)}" for key in keys)


def write_report(folder: Path, page: Path) -> None:
    runs = _load(folder)
    finished = [run for run in runs if run.strategies]
    if not finished:
        raise InputError(
            f"{folder} holds no finished run. Give the output_dir of a run or a sweep."
        )
    keys = _varying(runs)
    axes = [key for key in keys if key != "seed"]
    groups: defaultdict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)
    for run in finished:
        for name in (*run.strategies, "most_popular"):
            if run.summary.get(name) and (name in STRATEGIES or not axes):
                groups[run.label(axes), name].append(run.summary[name])

    figures = [(f"By {key}", _against(finished, key, axes)) for key in axes[:4]]
    if not axes:
        by_strategy = {name: found for (_, name), found in groups.items() if name in STRATEGIES}
        figures.append(("Time and traffic", plots.costs(by_strategy)))
    figures += [
        (f"Learning curves {run.label(keys)}", plots.learning_curves(run.metrics, run.summary))
        for run in finished[:_MOST_CURVES]
    ]
    template = jinja2.Environment(
        loader=jinja2.PackageLoader("flwr_fsl.experiment.results", "."), autoescape=True
    )
    html = template.get_template("report.html").render(
        title=folder.resolve().name,
        runs=finished,
        swept=bool(axes),
        headings=["strategy", "runs", *display.HEADINGS[1:]],
        rows=[(label, _cells(name, results)) for (label, name), results in groups.items()],
        notes=list(_notes(runs, keys)),
        figures=[
            (title, base64.b64encode(plots.png(figure)).decode()) for title, figure in figures
        ],
        config={key: value for key, value in finished[0].config.items() if key not in keys},
    )
    write_whole(page, html.encode())
    write_whole(page.with_suffix(".csv"), _csv(finished, keys).encode())


def _load(folder: Path) -> list[_Run]:
    found = [folder / SUMMARY] if (folder / SUMMARY).exists() else folder.glob(f"*/{SUMMARY}")
    runs = []
    for path in sorted(
        (path.parent for path in found), key=lambda path: (len(path.name), path.name)
    ):
        outputs = Outputs(path)
        config = {
            key: value
            for key, value in flatten(outputs.config())
            if key not in ("output_dir", "resume")
        }
        runs.append(_Run(path.resolve().name, config, outputs.summary(), outputs.metrics()))
    return runs


def _varying(runs: list[_Run]) -> list[str]:
    """The keys that tell the runs apart, without those that only follow from the others."""
    every = dict.fromkeys(key for run in runs for key in run.config)
    keys = [key for key in every if len({run.label([key]) for run in runs}) > 1]
    for follower in (*_FOLLOWERS, *reversed(keys)):
        rest = [key for key in keys if key != follower]
        if len({run.label(rest) for run in runs}) == len({run.label(keys) for run in runs}):
            keys = rest
    return keys


def _cells(name: str, results: list[dict[str, Any]]) -> list[str]:
    values = {key: [r[key] for r in results if r.get(key) is not None] for key in _MEASURES}
    label, *cells = display.result_row(
        name, {k: statistics.fmean(v) for k, v in values.items() if v}
    )
    for column, metric in enumerate(METRICS):
        if len(values[metric]) > 1:
            cells[column] += f" ± {statistics.stdev(values[metric]):.3f}"
    return [label, str(len(results)), *cells]


def _notes(runs: list[_Run], keys: list[str]) -> Iterator[str]:
    for run in runs:
        where = f"{run.label(keys)}: " if keys else ""
        if unfinished := [name for name in run.config["strategies"] if name not in run.summary]:
            yield f"{where}{', '.join(unfinished)} did not finish."
        yield from (where + line for line in display.remarks(run.summary, compare=len(runs) == 1))
    if len(runs) > _MOST_CURVES:
        yield f"Learning curves are shown for the first {_MOST_CURVES} runs."


def _against(runs: list[_Run], key: str, axes: list[str]) -> Figure:
    """The measures over one swept key, with a line for each setting of the others."""
    try:
        places: list[Any] = [float(Fraction(str(run.config[key]))) for run in runs]
    except (ValueError, KeyError):
        places = [str(run.config.get(key)).replace("$", r"\$")[-30:] for run in runs]
    others = [other for other in axes if other != key]
    shown = [
        m
        for m in _PLOTTED
        if any(run.summary[n].get(m) is not None for run in runs for n in run.strategies)
    ]
    figure, panels = plots.panels(len(shown))
    for panel, measure in zip(panels, shown, strict=True):
        lines: defaultdict[tuple[str, str], defaultdict[Any, list[float]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for run, place in zip(runs, places, strict=True):
            for name in run.strategies:
                if (value := run.summary[name].get(measure)) is not None:
                    lines[name, run.label(others)][place].append(value)
        for (name, label), points in lines.items():
            xs = sorted(points)
            style = plots.STYLES[name] | ({"color": None, "linewidth": 1.5} if others else {})
            text = f"{display.NAMES[name]} {label}".replace("$", r"\$")[:60]
            panel.plot(xs, [statistics.fmean(points[x]) for x in xs], label=text, **style)
        if floors := [
            run.summary["most_popular"][measure]
            for run in runs
            if measure in (run.summary.get("most_popular") or {})
        ]:
            panel.axhline(
                statistics.fmean(floors), color="grey", label=display.NAMES["most_popular"]
            )
        panel.set(title=_PLOTTED[measure], xlabel=key)
        if measure != "hr10":
            panel.set_ylim(0, 1.1 * panel.get_ylim()[1])
    if len(panels[0].lines) <= 12:
        figure.legend(
            handles=panels[0].lines, loc="outside lower center", ncols=3, fontsize="small"
        )
    return figure


def _csv(runs: list[_Run], keys: list[str]) -> str:
    text = io.StringIO()
    writer, protocol = csv.writer(text), ("N", "D", "E", "J", "A", "delta", "leak")
    writer.writerow(map(_inert, ["run", *keys, "strategy", "rounds", *_MEASURES, *protocol]))
    for run in runs:
        for name in run.strategies:
            row = [run.name, *map(run.config.get, keys), name]
            row += map(run.summary[name].get, ("rounds", *_MEASURES))
            row += (
                map(run.summary["protocol"].get, protocol)
                if name == "fsl"
                else [None] * len(protocol)
            )
            writer.writerow(map(_inert, row))
    return text.getvalue()


def _inert(value: object) -> object:
    """Keep a spreadsheet from taking text for a formula."""
    risky = isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r\n")
    return f"'{value}" if risky else value
