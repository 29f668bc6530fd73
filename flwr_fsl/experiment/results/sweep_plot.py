"""What a sweep changes, plotted over one of its keys."""

import statistics
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from flwr_fsl.experiment.config import baseline_keys
from flwr_fsl.experiment.results import display, plots
from flwr_fsl.experiment.results.stored_runs import PROTOCOL_MEASURES, StoredRun

_Place: TypeAlias = float | str
# For each place on the x axis, a line has the mean over the runs that differ only in their seed.
_Points: TypeAlias = dict[_Place, float]

_ACCURACIES = ("hr10", "recall20")
_MEASURES = (*_ACCURACIES, "seconds_per_round", "bytes_per_client")
_ALL_SETTINGS = "(all settings alike)"
_PANELS_IN_A_ROW = 3
_LONGEST_TICK_LABEL = 30
_LONGEST_LINE_LABEL = 60
_MOST_LINES_IN_A_LEGEND = 12
# A strategy's lines take these in turn. They differ from the colours of `plots.STYLES`.
_COLOURS = ("#7b4fa3", "#17a2a8", "#c23b3b", "#8a8a12", "#8c564b", "#e377c2", "#333333")
_MARKERS = ("s", "^", "v", "D", "*", "P")


class _Line(NamedTuple):
    strategy: str
    setting: str  # the values of the other swept keys that affect this strategy


def plot_over(key: str, runs: list[StoredRun], swept_keys: list[str]) -> Figure:
    """A panel for each measure, with a line for each strategy and setting of the other keys."""
    places = _places(runs, key)
    other_keys = [other for other in swept_keys if other != key]
    measures = [measure for measure in _MEASURES if _values_of(runs, measure)]
    measures += [measure for measure in PROTOCOL_MEASURES if len(_values_of(runs, measure)) > 1]

    figure, panels = plots.wrapped_panels(len(measures), _PANELS_IN_A_ROW)
    styles: dict[_Line, dict[str, Any]] = {}
    for panel, measure in zip(panels, measures, strict=True):
        for line, points in _merged(_lines(runs, places, measure, other_keys)).items():
            style = styles.setdefault(line, _style(line, styles))
            panel.plot(list(points), list(points.values()), label=_label(line), **style)
        _draw_most_popular(panel, runs, measure)
        panel.set(title=plots.TITLES[measure], xlabel=key)
        _format_axes(panel, measure, places)

    by_label = {drawn.get_label(): drawn for panel in panels for drawn in panel.lines}
    if len(by_label) <= _MOST_LINES_IN_A_LEGEND:
        handles = list(by_label.values())
        figure.legend(handles=handles, loc="outside lower center", ncols=3, fontsize="small")
    return figure


def _places(runs: list[StoredRun], key: str) -> list[_Place]:
    """Each run's place on the x axis: a number if the key is one in every run, or else text."""
    try:
        return [float(Fraction(str(run.config[key]))) for run in runs]
    except (ValueError, KeyError):
        texts = [_plain_text(str(run.config.get(key))) for run in runs]
        return [text[-_LONGEST_TICK_LABEL:] for text in texts]


def _values_of(runs: list[StoredRun], measure: str) -> set[float]:
    values = {run.result(strategy).get(measure) for run in runs for strategy in run.strategies}
    return {value for value in values if value is not None}


def _lines(
    runs: list[StoredRun], places: list[_Place], measure: str, other_keys: list[str]
) -> dict[_Line, _Points]:
    """The lines of one panel."""
    values: dict[_Line, dict[_Place, list[float]]] = {}
    for run, place in zip(runs, places, strict=True):
        for strategy in run.strategies:
            value = run.result(strategy).get(measure)
            if value is not None:
                keys = baseline_keys.affecting(strategy, dict.fromkeys(other_keys))
                line = _Line(strategy, run.label(list(keys)))
                values.setdefault(line, {}).setdefault(place, []).append(value)
    return {
        line: {place: statistics.fmean(by_place[place]) for place in sorted(by_place)}
        for line, by_place in values.items()
    }


def _merged(lines: dict[_Line, _Points]) -> dict[_Line, _Points]:
    """The lines, with one in place of all of a strategy's if they are equal."""
    merged = {}
    for line, points in lines.items():
        siblings = [others for other, others in lines.items() if other.strategy == line.strategy]
        if len(siblings) > 1 and all(others == points for others in siblings):
            merged[_Line(line.strategy, _ALL_SETTINGS)] = points
        else:
            merged[line] = points
    return merged


def _style(line: _Line, earlier: dict[_Line, dict[str, Any]]) -> dict[str, Any]:
    """A strategy's own style, or for one of its several lines a colour that is still free."""
    style = dict(plots.STYLES[line.strategy])
    if line.setting not in ("", _ALL_SETTINGS):
        number = len(earlier)
        style["color"] = _COLOURS[number % len(_COLOURS)]
        style["marker"] = _MARKERS[number % len(_MARKERS)]
        style["linewidth"] = 1.5
    return style


def _label(line: _Line) -> str:
    return _plain_text(f"{display.NAMES[line.strategy]} {line.setting}")[:_LONGEST_LINE_LABEL]


def _format_axes(panel: Any, measure: str, places: list[_Place]) -> None:
    if all(isinstance(place, float) and place.is_integer() for place in places):
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    if measure not in _ACCURACIES:
        # Costs are drawn from zero, so that their ratios can be seen.
        _, top = panel.get_ylim()
        panel.set_ylim(bottom=0, top=1.1 * top)
    if measure in ("bytes_per_client", "storage_bytes"):
        panel.yaxis.set_major_formatter(EngFormatter(unit="B"))
    elif measure == "leak":
        panel.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    elif measure == "N":
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_most_popular(panel: Any, runs: list[StoredRun], measure: str) -> None:
    floors = []
    for run in runs:
        most_popular = run.summary.get("most_popular") or {}
        if measure in most_popular:
            floors.append(most_popular[measure])
    if floors:
        panel.axhline(statistics.fmean(floors), color="grey", label=display.NAMES["most_popular"])


def _plain_text(text: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return text.replace("$", r"\$")
