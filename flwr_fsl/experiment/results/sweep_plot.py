"""A sweep's accuracy, time and traffic, plotted over one of its keys."""

import statistics
from fractions import Fraction
from typing import Any, TypeAlias

from matplotlib.figure import Figure

from flwr_fsl.experiment.results import display, plots
from flwr_fsl.experiment.results.stored_runs import StoredRun

# For each place on the x axis, a line has the values of the runs that differ only in their seed.
_Line: TypeAlias = dict[float | str, list[float]]

_ACCURACIES = ("hr10", "recall20")
_MEASURES = (*_ACCURACIES, "seconds_per_round", "bytes_per_client")
_LONGEST_TICK_LABEL = 30
_LONGEST_LINE_LABEL = 60
_MOST_LINES_IN_A_LEGEND = 12


def plot_over(key: str, runs: list[StoredRun], swept_keys: list[str]) -> Figure:
    """A panel for each measure, with a line for each strategy and setting of the other keys."""
    places = _places(runs, key)
    other_keys = [other for other in swept_keys if other != key]
    measures = [measure for measure in _MEASURES if _any_run_has(runs, measure)]

    figure, panels = plots.panels(len(measures))
    for panel, measure in zip(panels, measures, strict=True):
        for (strategy, setting), line in _lines(runs, places, measure, other_keys).items():
            _draw_line(panel, strategy, setting, line)
        _draw_most_popular(panel, runs, measure)
        panel.set(title=plots.TITLES[measure], xlabel=key)
        if measure not in _ACCURACIES:
            # Costs are drawn from zero, so that their ratios can be seen.
            _, top = panel.get_ylim()
            panel.set_ylim(bottom=0, top=1.1 * top)

    drawn_lines = panels[0].lines
    if len(drawn_lines) <= _MOST_LINES_IN_A_LEGEND:
        figure.legend(handles=drawn_lines, loc="outside lower center", ncols=3, fontsize="small")
    return figure


def _places(runs: list[StoredRun], key: str) -> list[float | str]:
    """Each run's place on the x axis: a number if the key is one in every run, or else text."""
    try:
        return [float(Fraction(str(run.config[key]))) for run in runs]
    except (ValueError, KeyError):
        texts = [_plain_text(str(run.config.get(key))) for run in runs]
        return [text[-_LONGEST_TICK_LABEL:] for text in texts]


def _any_run_has(runs: list[StoredRun], measure: str) -> bool:
    for run in runs:
        if any(run.summary[strategy].get(measure) is not None for strategy in run.strategies):
            return True
    return False


def _lines(
    runs: list[StoredRun], places: list[float | str], measure: str, other_keys: list[str]
) -> dict[tuple[str, str], _Line]:
    """The lines of one panel, by strategy and by the setting of the other keys."""
    lines: dict[tuple[str, str], _Line] = {}
    for run, place in zip(runs, places, strict=True):
        for strategy in run.strategies:
            value = run.summary[strategy].get(measure)
            if value is not None:
                line = lines.setdefault((strategy, run.label(other_keys)), {})
                line.setdefault(place, []).append(value)
    return lines


def _draw_line(panel: Any, strategy: str, setting: str, line: _Line) -> None:
    style = dict(plots.STYLES[strategy])
    if setting:
        # The strategy has several lines, so Matplotlib is left to give each its own colour.
        style.update(color=None, linewidth=1.5)
    label = _plain_text(f"{display.NAMES[strategy]} {setting}")[:_LONGEST_LINE_LABEL]
    places = sorted(line)
    means = [statistics.fmean(line[place]) for place in places]
    panel.plot(places, means, label=label, **style)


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
