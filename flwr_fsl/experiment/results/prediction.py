"""Predicts a run's storage and traffic from its settings and data, without training."""

import statistics
from dataclasses import dataclass

import numpy as np

from flwr_fsl.experiment.config.data import draw_triples, load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.predicted_traffic import FEDAVG_HEADER_BYTES, Traffic
from flwr_fsl.flower.seeded_sample import sample
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.messages import Bounds, Setup
from flwr_fsl.storage.shares import file_bytes
from flwr_fsl.submodels import fraction_bits, max_rows
from flwr_fsl.submodels.layout import Layout, Shared

_ROUNDS_SAMPLED = 3


@dataclass
class Costs:
    union_fraction: float
    store_bytes: float  # one database's file
    bytes_per_client: float  # with the configured transfer
    by_transfer: dict[str, float]  # without own rows where the parameters rule that out
    max_rows: int  # as configured, or else the most that a sampled client draws
    fedavg_model_bytes: int
    fedavg_bytes_per_client: float


def layout_of(settings: Settings, items: int) -> Layout:
    model, bits = settings.architecture, settings.protocol.fraction_bits
    arrays = [
        Shared((name,), shape, "float32", fraction_bits.of(bits, [name], floating=True))
        for name, shape in model.shapes(items).items()
    ]
    tables = tuple(array for array in arrays if array.name in model.tables)
    dense = tuple(array for array in arrays if array.name not in model.tables)
    return Layout(tables, dense, (), tuple(array.name for array in arrays))


def setup_of(settings: Settings, items: int) -> Setup:
    return Setup("", settings.parameters, layout_of(settings, items).segments)


def predict(settings: Settings) -> Costs:
    items = load_dataset(settings).items
    layout, setup = layout_of(settings, items), setup_of(settings, items)
    drawn = [
        _draw(settings, round) for round in range(1, 1 + min(settings.rounds, _ROUNDS_SAMPLED))
    ]
    unions = [layout.rows([rows] * len(layout.tables)) for rows, _ in drawn]
    bound = settings.train.max_rows or max(1, *(most for _, most in drawn))
    transfers: dict[str, Bounds] = {"union": ()}
    if not max_rows.check("own_rows", bound, setup.parameters):
        transfers["own_rows"] = max_rows.bounds_of(layout, bound)
    by_transfer = {
        name: Traffic(settings, setup, bounds).per_client(unions)
        for name, bounds in transfers.items()
    }
    model_bytes = 4 * sum(segment.rows * segment.width for segment in setup.segments)
    # A store has every row once, and those of the last write a second time.
    staged = Batch(setup, max(unions, key=len)).parts
    pairs = zip(setup.segments, staged, strict=True)
    return Costs(
        union_fraction=statistics.fmean(map(len, unions)) / setup.rows,
        store_bytes=sum(
            file_bytes(s.rows + len(own), code.share_planes) for s, (code, own) in pairs
        ),
        bytes_per_client=by_transfer[settings.protocol.transfer],
        by_transfer=by_transfer,
        max_rows=bound,
        fedavg_model_bytes=model_bytes,
        fedavg_bytes_per_client=2 * model_bytes + FEDAVG_HEADER_BYTES,
    )


def _draw(settings: Settings, round: int) -> tuple[Rows, int]:
    """The items that a round's clients touch, and the most that one of them does."""
    clients = sample(range(settings.clients), settings.per_round, settings.seed, round)
    own = [draw_triples(settings, client, round).rows for client in clients]
    return np.unique(np.concatenate(own)).astype(np.uint32), max(map(len, own))
