"""Plots, drawn without a display."""

import io
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from flwr_fsl.experiment.results.display import NAMES, size
from flwr_fsl.storage.files import write_whole

# Curves that coincide must all stay visible.
STYLES: dict[str, dict[str, Any]] = {
    "fsl": {"color": "#0b6fb8", "linewidth": 3, "marker": "o"},
    "fedavg": {"color": "#e07b00", "linestyle": "--", "marker": "x"},
    "secaggplus": {"color": "#2e8b57", "linestyle": ":", "marker": "+"},
}


def panels(count: int, rows: int = 1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(3.9 * count, 3.2 * rows), layout="constrained")
    axes = list(figure.subplots(rows, count, squeeze=False).ravel())
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def learning_curves(metrics: Sequence[Mapping[str, Any]], summary: Mapping[str, Any]) -> Figure:
    titles = {
        "hr10": "HR@10, 99 negatives",
        "ndcg10": "NDCG@10, 99 negatives",
        "loss": "Training loss",
    }
    shown = [key for key in titles if any(row.get(key) is not None for row in metrics)] or ["loss"]
    figure, axes = panels(len(shown))
    last = max((row["round"] for row in metrics), default=1)
    for panel, key in zip(axes, shown, strict=True):
        for name, style in STYLES.items():
            rows = [row for row in metrics if row["strategy"] == name and row.get(key) is not None]
            if rows:
                start = summary.get("round_0") or {}
                rows = [{"round": 0, **start}] * (key in start) + rows
                marks = {"marker": ""} if len(rows) > 25 else {}
                panel.plot(
                    [r["round"] for r in rows],
                    [r[key] for r in rows],
                    label=NAMES[name],
                    **style | marks,
                )
        if key in (floor := summary.get("most_popular") or {}):
            panel.axhline(floor[key], color="grey", linewidth=1, label=NAMES["most_popular"])
        panel.set(title=titles[key], xlabel="round")
        panel.set_xlim(-0.03 * last, 1.03 * last)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    if axes[0].lines:
        axes[0].legend()
    return figure


def costs(results: Mapping[str, Sequence[Mapping[str, Any]]]) -> Figure:
    """Time and traffic by strategy, each as the mean over that strategy's results."""
    figure, axes = panels(2)
    measures = [
        ("seconds_per_round", "Seconds per round", "{:.2f} s".format),
        ("bytes_per_client", "Bytes per client and round", size),
    ]
    for panel, (key, title, label) in zip(axes, measures, strict=True):
        for name, runs in results.items():
            if values := [run[key] for run in runs if run.get(key) is not None]:
                mean = statistics.fmean(values)
                bar = panel.bar(NAMES[name], mean, 0.6, color=STYLES[name]["color"])
                panel.bar_label(bar, [label(mean)])
        panel.set(title=title)
        panel.margins(y=0.12)
        panel.grid(False, axis="x")
    axes[1].yaxis.set_major_formatter(EngFormatter("B"))
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_whole(path, png(figure))
