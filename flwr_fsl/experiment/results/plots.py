"""Plots, drawn without a display."""

import io
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from flwr_fsl.experiment.results.display import NAMES, size
from flwr_fsl.storage.files import write_whole

# The styles differ in more than colour, so that curves that coincide all stay visible.
STYLES: dict[str, dict[str, Any]] = {
    "fsl": {"color": "#0b6fb8", "linewidth": 3, "marker": "o"},
    "fedavg": {"color": "#e07b00", "linestyle": "--", "marker": "x"},
    "secaggplus": {"color": "#2e8b57", "linestyle": ":", "marker": "+"},
    "unmasked": {"color": "#b0306a", "linestyle": "-.", "marker": "."},
}
TITLES = {
    "hr10": "HR@10, 99 negatives",
    "ndcg10": "NDCG@10, 99 negatives",
    "recall20": "Recall@20, all items",
    "ndcg20": "NDCG@20, all items",
    "loss": "Training loss",
    "seconds_per_round": "Seconds per round",
    "bytes_per_client": "Bytes per client and round",
    "N": "Databases, N",
    "storage_bytes": "Storage on all databases",
    "leak": "Leak: what E databases learn",
}

_PANEL_WIDTH_INCHES = 3.9
_PANEL_HEIGHT_INCHES = 3.2
_CURVE_MEASURES = ("hr10", "ndcg10", "recall20", "ndcg20", "loss")
_MOST_MARKED_POINTS = 25


def panels(count: int, rows: int = 1) -> tuple[Figure, list[Any]]:
    """A figure with `count` panels in each of its rows, and those panels."""
    inches = (_PANEL_WIDTH_INCHES * count, _PANEL_HEIGHT_INCHES * rows)
    figure = Figure(figsize=inches, layout="constrained")
    axes = list(figure.subplots(rows, count, squeeze=False).ravel())
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set(visible=False)
    return figure, axes


def wrapped_panels(count: int, most_in_a_row: int) -> tuple[Figure, list[Any]]:
    """A figure with `count` panels in all, in as many rows as they need."""
    rows = math.ceil(count / most_in_a_row)
    figure, axes = panels(math.ceil(count / rows), rows)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def learning_curves(metrics: Sequence[Mapping[str, Any]], summary: Mapping[str, Any]) -> Figure:
    """A panel for each measure that the run has, with a curve over the rounds for each strategy."""
    measures = [
        measure
        for measure in _CURVE_MEASURES
        if any(row.get(measure) is not None for row in metrics)
    ]
    if not measures:
        measures = ["loss"]  # A figure needs a panel, even if it stays empty.
    last_round = max((row["round"] for row in metrics), default=1)
    untrained = summary.get("round_0") or {}
    most_popular = summary.get("most_popular") or {}

    figure, axes = panels(len(measures))
    for panel, measure in zip(axes, measures, strict=True):
        for strategy in STYLES:
            rows = [row for row in metrics if row["strategy"] == strategy]
            _draw_curve(panel, strategy, measure, rows, untrained)
        if measure in most_popular:
            floor = most_popular[measure]
            panel.axhline(floor, color="grey", linewidth=1, label=NAMES["most_popular"])
        panel.set(title=TITLES[measure], xlabel="round")
        panel.set_xlim(left=-0.03 * last_round, right=1.03 * last_round)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    if axes[0].lines:
        axes[0].legend()
    return figure


def _draw_curve(
    panel: Any,
    strategy: str,
    measure: str,
    rows: Sequence[Mapping[str, Any]],
    untrained: Mapping[str, Any],
) -> None:
    """One strategy's curve, which starts at round 0 if the untrained model has that measure."""
    measured = [row for row in rows if row.get(measure) is not None]
    if not measured:
        return
    if measure in untrained:
        measured.insert(0, {"round": 0, **untrained})
    style = style_of(strategy, points=len(measured))
    rounds = [row["round"] for row in measured]
    values = [row[measure] for row in measured]
    panel.plot(rounds, values, label=NAMES[strategy], **style)


def style_of(strategy: str, points: int) -> dict[str, Any]:
    """How to draw a strategy's curve. Markers are left out where they would crowd it."""
    style = dict(STYLES[strategy])
    if points > _MOST_MARKED_POINTS:
        style["marker"] = ""
    return style


def costs(results: Mapping[str, Sequence[Mapping[str, Any]]]) -> Figure:
    """Time and traffic by strategy, each as the mean over that strategy's results."""
    figure, (time_panel, traffic_panel) = panels(count=2)
    _draw_bars(time_panel, results, "seconds_per_round", as_text=lambda mean: f"{mean:.2f} s")
    _draw_bars(traffic_panel, results, "bytes_per_client", as_text=size)
    traffic_panel.yaxis.set_major_formatter(EngFormatter(unit="B"))
    return figure


def _draw_bars(
    panel: Any,
    results: Mapping[str, Sequence[Mapping[str, Any]]],
    measure: str,
    as_text: Callable[[float], str],
) -> None:
    for strategy, runs in results.items():
        values = [run[measure] for run in runs if run.get(measure) is not None]
        if values:
            mean = statistics.fmean(values)
            bar = panel.bar(NAMES[strategy], mean, width=0.6, color=STYLES[strategy]["color"])
            panel.bar_label(bar, [as_text(mean)])
    panel.set(title=TITLES[measure])
    panel.margins(y=0.12)
    panel.grid(visible=False, axis="x")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_whole(path, png(figure))
