"""Predicts a run's storage and traffic from its settings and data, without training."""

import statistics
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from flwr_fsl.experiment.config.data import draw_examples, load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.predicted_privacy import PredictedPrivacy, predict_privacy
from flwr_fsl.experiment.results.predicted_traffic import FEDAVG_HEADER_BYTES, Traffic
from flwr_fsl.flower.seeded_sample import sample
from flwr_fsl.protocol.batch import Batch, Rows, leak
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.storage.shares import file_bytes
from flwr_fsl.submodels import fraction_bits, max_rows
from flwr_fsl.submodels.layout import Layout, Shared

_ROUNDS_SAMPLED = 3
_FLOAT32_BYTES = 4


@dataclass
class Costs:
    """What a run would take. Traffic is in bytes for each client and round."""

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
    """The layout that the strategy would find, without making the model."""
    model = settings.architecture
    shapes = model.shapes(items)
    tables = []
    dense = []
    for name, shape in shapes.items():
        bits = fraction_bits.of(settings.protocol.fraction_bits, [name], floating=True)
        array = Shared(names=(name,), shape=shape, dtype="float32", fraction_bits=bits)
        if name in model.tables:
            tables.append(array)
        else:
            dense.append(array)
    return Layout(tuple(tables), tuple(dense), private=(), order=tuple(shapes))


def setup_of(settings: Settings, items: int) -> Setup:
    segments = layout_of(settings, items).segments
    return Setup(model="", parameters=settings.parameters, segments=segments)


def protocol_facts(settings: Settings, items: int) -> dict[str, float]:
    """The protocol's part of a run's summary."""
    parameters = settings.parameters
    return {
        "N": parameters.N,
        "D": parameters.D,
        "E": parameters.E,
        "J": parameters.J,
        "A": parameters.A,
        "delta": float(Fraction(parameters.delta)),
        "leak": float(leak(setup_of(settings, items))),
    }


def storage_bytes(settings: Settings, items: int) -> float:
    """What the shares of the model take on all databases together, before any is rewritten."""
    no_rows = np.zeros(0, np.uint32)
    return settings.parameters.N * _store_bytes(setup_of(settings, items), no_rows, rounds=1)


def predict(settings: Settings) -> Costs:
    """Draws the first few rounds as the run would, and takes them to stand for all."""
    items = load_dataset(settings).items
    layout = layout_of(settings, items)
    setup = setup_of(settings, items)

    privacy = None
    selected = None
    if setup.parameters.privacy:
        privacy = predict_privacy(settings, setup, layout)
        selected = privacy.rows

    last_round = min(settings.rounds, _ROUNDS_SAMPLED)
    rounds = [_SampledRound(settings, round, selected) for round in range(1, last_round + 1)]
    unions = [layout.rows([round.trained_items] * len(layout.tables)) for round in rounds]
    bound = settings.train.max_rows or max(round.most_items for round in rounds)

    by_transfer = {"union": Traffic(settings, setup, bounds=()).per_client(unions)}
    obstacles = max_rows.check("own_rows", bound, setup.parameters)
    if not obstacles:
        bounds = max_rows.bounds_of(layout, bound)
        by_transfer["own_rows"] = Traffic(settings, setup, bounds).per_client(unions)

    model_bytes = _FLOAT32_BYTES * sum(segment.rows * segment.width for segment in setup.segments)
    return Costs(
        union_fraction=statistics.fmean(map(len, unions)) / setup.rows,
        lone_fraction=_lone_fraction(rounds),
        privacy=privacy,
        store_bytes=_store_bytes(setup, max(unions, key=len), settings.rounds),
        bytes_per_client=by_transfer[settings.protocol.transfer],
        by_transfer=by_transfer,
        max_rows=bound,
        fedavg_model_bytes=model_bytes,
        # A client of FedAvg downloads the model, and uploads it again.
        fedavg_bytes_per_client=2 * model_bytes + FEDAVG_HEADER_BYTES,
    )


class _SampledRound:
    """The items that one round's clients touch. `selected` is None without privacy."""

    def __init__(self, settings: Settings, round: int, selected: Ints | None) -> None:
        clients = sample(range(settings.clients), settings.per_round, settings.seed, round)
        by_client = [draw_examples(settings, client, round, selected).rows for client in clients]
        touched, self.clients_by_item = np.unique(np.concatenate(by_client), return_counts=True)
        # With privacy, every round writes the whole selection.
        self.trained_items = touched if selected is None else selected
        self.most_items = max(1, *map(len, by_client))


def _lone_fraction(rounds: list[_SampledRound]) -> float:
    clients_by_item = np.concatenate([round.clients_by_item for round in rounds])
    return np.count_nonzero(clients_by_item == 1) / max(1, len(clients_by_item))


def _store_bytes(setup: Setup, largest_union: Rows, rounds: int) -> float:
    """A store's size after the last round."""
    written = Batch(setup, largest_union).parts
    return sum(
        file_bytes(segment.rows, part.code.share_planes, written=len(part.rows), rounds=rounds)
        for segment, part in zip(setup.segments, written, strict=True)
    )
