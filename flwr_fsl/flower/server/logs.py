"""What the strategy tells its user as a run goes on."""

import logging
import time
from collections.abc import Mapping, Sequence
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
    tables = [f"{table.name} ({table.shape[0]:,} rows)" for table in layout.tables]
    dense = [a.name for a in layout.dense if not a.name.endswith(statistics.EXCESS)]
    log.info("\t├──> Tables, which travel by rows: %s", _listed(tables))
    log.info("\t├──> Dense arrays, which travel whole: %s", _listed(dense))
    log.info("\t└──> Private arrays, which stay on each client: %s", _listed(layout.private))


def resumed(round: int, folder: RunFolder | None, sealed: bool) -> None:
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
    if not entry.clients:
        log.info("\t└──> No client trained")
        return
    rows = sum(table.shape[0] for table in layout.tables)
    dense = sum(segment.rows for segment in layout.segments) - rows
    union = f", on {max(0, entry.union - dense):,} of the tables' {rows:,} rows" * bool(rows)
    log.info("\t├──> %d clients trained%s", len(entry.clients), union)
    ours = costs["bytes_per_client"]
    # FedAvg sends the shared arrays both ways.
    theirs = 2 * sum(
        array.size * len(array.names) * np.dtype(array.dtype).itemsize
        for array in layout.shared
        if not array.name.endswith(statistics.EXCESS)
    )
    log.info(
        "\t├──> Traffic: %s bytes a client, where FedAvg would take about %s (%s)",
        *(f"{ours:,.0f}", f"{theirs:,}", compared(ours / theirs)),
    )
    log.info("\t└──> Aggregated MetricRecord: %s", entry.train_metrics)


def finished(result: Result, began: float) -> None:
    log.info("")
    log.info("Strategy execution finished in %.2fs", time.monotonic() - began)
    log.info("")
    log.info("Final results:")
    log.info("")
    for line in str(result).splitlines():
        log.info("\t%s", line)
    log.info("")


def _listed(names: Sequence[str]) -> str:
    more = f", and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more or "none"
