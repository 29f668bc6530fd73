"""Figures and tables as text."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from flwr_fsl.flower.byte_ratio import compared
from flwr_fsl.recsys.ranking import METRICS

NAMES = {"fsl": "FSL", "fedavg": "FedAvg", "secaggplus": "SecAgg+", "most_popular": "most popular"}
HEADINGS = ["", "HR@10", "NDCG@10", "HR@10 all", "NDCG@10 all", "s/round", "bytes/client", "union"]
_EVENTS = {
    "client_dropouts": "client drop-outs",
    "database_dropouts": "database drop-outs",
    "clipped": "clipped values",
}


def size(count: float | None) -> str:
    if count is None:
        return "-"
    unit, name = next(
        (u, n) for u, n in [(1e9, "GB"), (1e6, "MB"), (1e3, "kB")] if count >= u or u == 1e3
    )
    return f"{count / unit:.{2 if count < 10 * unit else 1}f} {name}"


def number(value: float | None, style: str = ".3f") -> str:
    return "-" if value is None else format(value, style)


def table(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Align the first `left` columns left, and the others right."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    return [
        "  ".join(
            cell.ljust(width) if column < left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def result_row(name: str, result: Mapping[str, Any]) -> list[str]:
    return [
        NAMES[name],
        *(number(result.get(metric)) for metric in METRICS),
        number(result.get("seconds_per_round"), ".2f"),
        size(result.get("bytes_per_client")),
        number(result.get("union_fraction"), ".1%"),
    ]


def results(summary: Mapping[str, Any], strategies: Sequence[str]) -> list[str]:
    names = [*strategies, *(["most_popular"] if summary.get("most_popular") else [])]
    lines = table([HEADINGS, *(result_row(name, summary[name]) for name in names)])
    lines.append('HR@10 and NDCG@10 are against up to 99 negatives, and "all" against all items.')
    return [*lines, *remarks(summary)]


def remarks(summary: Mapping[str, Any], compare: bool = True) -> Iterator[str]:
    fsl, fedavg = summary.get("fsl", {}), summary.get("fedavg", {})
    if compare and fsl.get("bytes_per_client") and fedavg.get("bytes_per_client"):
        yield comparison(
            fsl["bytes_per_client"] / fedavg["bytes_per_client"], fsl["union_fraction"]
        )
    if privacy := fsl.get("privacy"):
        yield (
            "FSL's model is differentially private: it spent ε={epsilon:.2f} at privacy.delta="
            "{delta:g}, and trained {rows_selected:,} rows. The accuracy figures are outside that "
            "budget, and a baseline has no privacy.".format(**privacy)
        )
    if happened := list(_events(fsl.get("events", {}))):
        yield f"FSL's events: {'; '.join(happened)}."


def _events(events: Mapping[str, Any]) -> Iterator[str]:
    for name, count in events.items():
        if name == "liars":
            yield from (f"database {index} lied" for index in count)
        elif count:
            yield f"{_EVENTS.get(name, name.replace('_', ' '))}: {count:,}"


def comparison(ratio: float, union_fraction: float) -> str:
    why = f" The union is {union_fraction:.0%} of the table, and FSL saves most where it is small."
    return f"{compared(ratio)}.{why * (ratio > 1.05)}"
