"""Predicts a run's storage and traffic from its settings and data, without training."""

import statistics
from dataclasses import dataclass

import numpy as np

from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.config.triples import draw_triples
from flwr_fsl.experiment.results.predicted_privacy import PredictedPrivacy, predict_privacy
from flwr_fsl.experiment.results.predicted_traffic import FEDAVG_HEADER_BYTES, Traffic
from flwr_fsl.flower.seeded_sample import sample
from flwr_fsl.protocol.batch import Batch
from flwr_fsl.protocol.messages import Bounds, Setup
from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.storage.shares import file_bytes
from flwr_fsl.submodels import fraction_bits, max_rows
from flwr_fsl.submodels.layout import Layout, Shared

_ROUNDS_SAMPLED = 3


@dataclass
class Costs:
    union_fraction: float
    lone_fraction: float  # of the rows that a round touches, those that one client alone does
    privacy: PredictedPrivacy | None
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
    privacy = predict_privacy(settings, setup, layout) if setup.parameters.privacy else None
    selected = privacy.rows if privacy else None
    rounds = range(1, 1 + min(settings.rounds, _ROUNDS_SAMPLED))
    drawn = [_draw(settings, round, selected) for round in rounds]
    touches = [np.unique(np.concatenate(own), return_counts=True) for own in drawn]
    unions = [
        layout.rows([rows if selected is None else selected] * len(layout.tables))
        for rows, _ in touches
    ]
    counts = np.concatenate([counts for _, counts in touches])
    bound = settings.train.max_rows or max(1, *(len(rows) for own in drawn for rows in own))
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
        lone_fraction=np.count_nonzero(counts == 1) / max(1, len(counts)),
        privacy=privacy,
        store_bytes=sum(
            file_bytes(s.rows + len(own), code.share_planes) for s, (code, own) in pairs
        ),
        bytes_per_client=by_transfer[settings.protocol.transfer],
        by_transfer=by_transfer,
        max_rows=bound,
        fedavg_model_bytes=model_bytes,
        fedavg_bytes_per_client=2 * model_bytes + FEDAVG_HEADER_BYTES,
    )


def _draw(settings: Settings, round: int, selected: Ints | None) -> list[Ints]:
    """The items that each of a round's clients touches."""
    clients = sample(range(settings.clients), settings.per_round, settings.seed, round)
    return [draw_triples(settings, client, round, selected).rows for client in clients]
