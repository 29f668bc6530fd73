"""What the strategy tells its user as a run goes on."""

import logging
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flwr.serverapp.strategy import Result

from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.byte_ratio import compared
from flwr_fsl.protocol.store import Entry
from flwr_fsl.submodels import statistics
from flwr_fsl.submodels.layout import Layout

log = logging.getLogger("flwr.fsl")

_NAMES_SHOWN = 8


def arrays(layout: Layout) -> None:
    """Say which of the model's arrays are tables, dense and private."""
    tables = [f"{table.name} ({table.shape[0]:,} rows)" for table in layout.tables]
    dense = [array.name for array in layout.dense if not array.name.endswith(statistics.EXCESS)]
    log.info("\t├──> Tables, which travel by rows: %s", _listed(tables))
    log.info("\t├──> Dense arrays, which travel whole: %s", _listed(dense))
    log.info("\t└──> Private arrays, which stay on each client: %s", _listed(layout.private))


def resumed(round: int, folder: RunFolder | None, sealed: bool) -> None:
    """Say that the run goes on after `round`, which is −1 if nothing is stored yet."""
    if round < 0:
        return
    log.info("Going on after round %d from the stored model, and not from initial_arrays", round)
    if folder and not sealed and folder.sealed_model.exists():
        log.warning(
            "This run had database servers or nodes, and now goes on with embedded ones. So the "
            "ServerApp reads the model, and %s stays at its earlier round",
            folder.sealed_model,
        )


def trained(entry: Entry, costs: Mapping[str, Any], layout: Layout) -> None:
    """Say who trained in a round, at what traffic, and with what metrics."""
    if not entry.clients:
        log.info("\t└──> No client trained")
        return
    log.info("\t├──> %d clients trained%s", len(entry.clients), _union_clause(entry, layout))

    fsl_bytes = costs["bytes_per_client"]
    fedavg_bytes = _fedavg_bytes_per_client(layout)
    log.info(
        "\t├──> Traffic: %s bytes a client, where FedAvg would take about %s (%s)",
        f"{fsl_bytes:,.0f}",
        f"{fedavg_bytes:,}",
        compared(fsl_bytes / fedavg_bytes),
    )
    log.info("\t└──> Aggregated MetricRecord: %s", entry.train_metrics)


def finished(result: Result, began: float) -> None:
    """End the log as Flower's strategies do. `began` is a reading of `time.monotonic`."""
    log.info("")
    log.info("Strategy execution finished in %.2fs", time.monotonic() - began)
    log.info("")
    log.info("Final results:")
    log.info("")
    for line in str(result).splitlines():
        log.info("\t%s", line)
    log.info("")


def sealed(folder: RunFolder, federation: Path | None) -> None:
    """Say where the sealed model is, and how to open it."""
    log.info("The model is sealed for its owner in %s", folder.sealed_model)
    log.info("The owner opens it with: %s", folder.export_command(federation))


def _union_clause(entry: Entry, layout: Layout) -> str:
    """How many of the tables' rows a round wrote. It is empty if the model has no table."""
    table_rows = sum(table.shape[0] for table in layout.tables)
    if not table_rows:
        return ""
    # The dense arrays are stored as rows too, and `entry.union` counts those.
    dense_rows = sum(segment.rows for segment in layout.segments) - table_rows
    written = max(0, entry.union - dense_rows)
    return f", on {written:,} of the tables' {table_rows:,} rows"


def _fedavg_bytes_per_client(layout: Layout) -> int:
    """FedAvg sends every shared array both ways, and a tied one once for each of its names."""
    model_bytes = 0
    for array in layout.shared:
        if not array.name.endswith(statistics.EXCESS):
            model_bytes += array.size * len(array.names) * np.dtype(array.dtype).itemsize
    return 2 * model_bytes


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:_NAMES_SHOWN])
    if len(names) > _NAMES_SHOWN:
        return f"{shown}, and {len(names) - _NAMES_SHOWN} more"
    return shown or "none"
