"""What the strategy tells its user as a run goes on."""

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord
from flwr.serverapp.strategy import Result

from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower.byte_ratio import compared
from flwr_fsl.flower.records import view_record
from flwr_fsl.protocol.store import Entry
from flwr_fsl.submodels import statistics
from flwr_fsl.submodels.layout import Layout
from flwr_fsl.submodels.listing import by_module, listed

log = logging.getLogger("flwr.fsl")


def arrays(layout: Layout) -> None:
    """Say which of the model's arrays are tables, dense and private."""
    tables = [f"{table.name} ({table.shape[0]:,} rows)" for table in layout.tables]
    dense = [array.name for array in layout.dense if not array.name.endswith(statistics.EXCESS)]
    log.info("\t├──> Tables, which travel by rows: %s", listed(tables))
    log.info("\t├──> Dense arrays, which travel whole: %s", by_module(dense, layout.order))
    private = by_module(layout.private, layout.order)
    log.info("\t└──> Private arrays, which stay on each client: %s", private)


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


def trained(
    entry: Entry, costs: Mapping[str, Any], layout: Layout, private: ArrayRecord, sent_private: int
) -> None:
    """Say who trained in a round, at what traffic, and with what metrics.

    `private` has the initial private arrays, which the round has sent to `sent_private` clients.
    """
    if not entry.clients:
        log.info("\t└──> No client trained")
        return
    log.info("\t├──> %d clients trained%s", len(entry.clients), _union_clause(entry, layout))

    fsl_bytes = costs["bytes_per_client"]
    fedavg_bytes = _fedavg_bytes_per_client(layout)
    log.info(
        "\t├──> Traffic: %s bytes a client, where FedAvg would take about %s (%s)%s",
        f"{fsl_bytes:,.0f}",
        f"{fedavg_bytes:,}",
        compared(fsl_bytes / fedavg_bytes),
        _private_sentences(private, sent_private, fedavg_bytes),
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


def _private_sentences(private: ArrayRecord, sent_private: int, fedavg_bytes: int) -> str:
    """What each figure of a round's traffic has of the private arrays, if there are any."""
    if not private:
        return ""
    private_bytes = sum(array.nbytes for array in view_record(private).values())
    with_private = fedavg_bytes + 2 * private_bytes
    text = f". FedAvg's figure leaves out the private arrays, and is {with_private:,} with them"
    if sent_private:
        text += (
            f". FSL's includes sending their initial values to {sent_private} of the clients, "
            "which later rounds do not repeat"
        )
    return text
