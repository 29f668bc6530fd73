"""Figures and tables as text."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from flwr_fsl.flower import byte_ratio
from flwr_fsl.recsys.ranking import METRICS
from flwr_fsl.recsys.recall import TARGET_METRICS

NAMES = {
    "fsl": "FSL",
    "fedavg": "FedAvg",
    "secaggplus": "SecAgg+",
    "unmasked": "unmasked",
    "most_popular": "most popular",
}
UNMASKED_WARNING = (
    "unmasked protects nothing: the server sees each client's rows and its changes to them. "
    "It is for tuning, and shows the fewest bytes that any protection could cost."
)
_METRIC_NAMES = {
    "hr10": "HR@10",
    "ndcg10": "NDCG@10",
    "hr10_full": "HR@10 all",
    "ndcg10_full": "NDCG@10 all",
    "recall20": "Recall@20",
    "ndcg20": "NDCG@20",
}
# A round's line shows those of these that the run has.
_MAIN_METRICS = ("hr10", "ndcg10", *TARGET_METRICS)
# Any other event is shown by its own name, with spaces for underscores.
_EVENT_NAMES = {
    "client_dropouts": "client drop-outs",
    "database_dropouts": "database drop-outs",
    "clipped": "clipped values",
}
_MISSING = "-"


def size(count: float | None) -> str:
    """A number of bytes, such as "0.52 kB" or "12.3 MB"."""
    if count is None:
        return _MISSING
    unit, unit_name = _unit_for(count)
    decimals = 2 if count < 10 * unit else 1
    return f"{count / unit:.{decimals}f} {unit_name}"


def _unit_for(count: float) -> tuple[float, str]:
    if count >= 1e9:
        return 1e9, "GB"
    if count >= 1e6:
        return 1e6, "MB"
    return 1e3, "kB"


def number(value: float | None, style: str = ".3f") -> str:
    return _MISSING if value is None else format(value, style)


def table(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """The lines of a table whose first `left` columns are aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = []
        for column, (cell, width) in enumerate(zip(row, widths, strict=True)):
            cells.append(cell.ljust(width) if column < left else cell.rjust(width))
        lines.append("  ".join(cells).rstrip())
    return lines


def accuracy(metrics: Mapping[str, Any]) -> list[str]:
    """An evaluation's main figures, such as "HR@10 0.661"."""
    return [
        f"{_METRIC_NAMES[name]} {metrics[name]:.3f}" for name in _MAIN_METRICS if name in metrics
    ]


def metrics_of(summary: Mapping[str, Any]) -> tuple[str, ...]:
    """The metrics by which a run is scored. They depend on whether its data has a test set."""
    return TARGET_METRICS if summary.get("test_set") else METRICS


def explanation(summary: Mapping[str, Any]) -> str:
    """A sentence that says what a run's metrics were measured on."""
    test_set = summary.get("test_set")
    if not test_set:
        return 'HR@10 and NDCG@10 are against up to 99 negatives, and "all" against all items.'
    return f"Recall@20 and NDCG@20 are against all items, on the {test_set['holdout']} set."


def headings(metrics: Sequence[str]) -> list[str]:
    """The headings over the cells of `result_row`, but for the strategy's name."""
    return [*(_METRIC_NAMES[metric] for metric in metrics), "s/round", "bytes/client", "union"]


def result_row(name: str, result: Mapping[str, Any], metrics: Sequence[str]) -> list[str]:
    """A strategy's name, and its cells under `headings`."""
    return [
        NAMES[name],
        *(number(result.get(metric)) for metric in metrics),
        number(result.get("seconds_per_round"), style=".2f"),
        size(result.get("bytes_per_client")),
        number(result.get("union_fraction"), style=".1%"),
    ]


def results(summary: Mapping[str, Any], strategies: Sequence[str]) -> list[str]:
    """The lines with which a run ends: a table of these strategies, and remarks on it."""
    names = list(strategies)
    if summary.get("most_popular"):
        names.append("most_popular")
    metrics = metrics_of(summary)
    rows = [["", *headings(metrics)]]
    rows += [result_row(name, summary[name], metrics) for name in names]
    return [*table(rows), explanation(summary), *remarks(summary)]


def remarks(summary: Mapping[str, Any], compare: bool = True) -> Iterator[str]:
    """Sentences on FSL's privacy and events, and with `compare` on its traffic beside FedAvg's."""
    fsl = summary.get("fsl", {})
    fsl_bytes = fsl.get("bytes_per_client")
    fedavg_bytes = summary.get("fedavg", {}).get("bytes_per_client")
    if compare and fsl_bytes and fedavg_bytes:
        yield comparison(fsl_bytes / fedavg_bytes, fsl["union_fraction"])

    if "unmasked" in summary:
        yield UNMASKED_WARNING

    privacy = fsl.get("privacy")
    if privacy:
        yield (
            f"FSL's model is differentially private: it spent ε={privacy['epsilon']:.2f} at "
            f"privacy.delta={privacy['delta']:g}, and trained {privacy['rows_selected']:,} rows. "
            "The accuracy figures are outside that budget, and a baseline has no privacy."
        )

    events = _events_in_words(fsl.get("events", {}))
    if events:
        yield f"FSL's events: {'; '.join(events)}."


def _events_in_words(events: Mapping[str, Any]) -> list[str]:
    """Every event is a count, except that `liars` lists the databases that lied."""
    phrases: list[str] = []
    for name, value in events.items():
        if name == "liars":
            phrases.extend(f"database {index} lied" for index in value)
        elif value:
            shown_name = _EVENT_NAMES.get(name, name.replace("_", " "))
            phrases.append(f"{shown_name}: {value:,}")
    return phrases


def comparison(ratio: float, union_fraction: float) -> str:
    """`ratio` is FSL's bytes over FedAvg's. Where FSL sends more, this also says why."""
    text = f"{byte_ratio.compared(ratio)}."
    if ratio > byte_ratio.MORE_ABOVE:
        text += (
            f" The union is {union_fraction:.0%} of the table, "
            "and FSL saves most where it is small."
        )
    return text
