"""A run's accuracy, plotted against the bytes that it took to reach it."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullFormatter

from flwr_fsl.experiment.results import plots
from flwr_fsl.experiment.results.display import NAMES
from flwr_fsl.experiment.results.outputs import Row
from flwr_fsl.recsys.recall import TARGET_METRICS

# The axis reaches this factor beyond the outermost points, so it always spans a labelled tick.
_MARGIN_FACTOR = 3.2


def accuracy_by_bytes(metrics: Sequence[Row], summary: Mapping[str, Any]) -> Figure | None:
    """A panel for each metric with a curve for each strategy, if a test set has been scored."""
    curves = {}
    for strategy in plots.STYLES:
        rows = [row for row in metrics if row["strategy"] == strategy]
        if any(_is_scored(row) for row in rows):
            curves[strategy] = scored_rounds(rows, summary["clients_per_round"])
    all_totals = []
    for curve in curves.values():
        all_totals += [total for total, _ in curve]
    if not all_totals:
        return None

    most_popular = summary.get("most_popular") or {}
    figure, axes = plots.panels(len(TARGET_METRICS))
    for panel, metric in zip(axes, TARGET_METRICS, strict=True):
        for strategy, curve in curves.items():
            totals = [total for total, _ in curve]
            values = [row[metric] for _, row in curve]
            style = plots.style_of(strategy, points=len(curve))
            panel.plot(totals, values, label=NAMES[strategy], **style)
        if metric in most_popular:
            floor = most_popular[metric]
            panel.axhline(floor, color="grey", linewidth=1, label=NAMES["most_popular"])
        panel.set(title=plots.TITLES[metric], xlabel="bytes to and from all clients", xscale="log")
        panel.set_xlim(min(all_totals) / _MARGIN_FACTOR, max(all_totals) * _MARGIN_FACTOR)
        _, top = panel.get_ylim()
        panel.set_ylim(bottom=0, top=1.05 * top)
        panel.xaxis.set_major_formatter(EngFormatter(unit="B"))
        panel.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=len(axes[0].lines))
    return figure


def scored_rounds(rows: Sequence[Row], clients_per_round: int) -> list[tuple[float, Row]]:
    """Each of one strategy's rounds that was scored, after the bytes of all training up to it."""
    measured = [row["bytes_per_client"] for row in rows if row.get("bytes_per_client")]
    if not measured:
        return []
    # A crash can lose a round's costs, and such a round counts as an average one.
    average = statistics.fmean(measured)
    total = 0.0
    scored = []
    for row in sorted(rows, key=lambda row: row["round"]):
        total += clients_per_round * (row.get("bytes_per_client") or average)
        if _is_scored(row):
            scored.append((total, row))
    return scored


def _is_scored(row: Row) -> bool:
    return all(row.get(metric) is not None for metric in TARGET_METRICS)
