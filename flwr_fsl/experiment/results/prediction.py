"""Predicts a run's storage and traffic from its settings and data, without training."""

import statistics
from dataclasses import dataclass

import numpy as np

from flwr_fsl.experiment.config.data import draw_triples, load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.flower.seeded_sample import sample
from flwr_fsl.protocol import tally
from flwr_fsl.protocol.batch import Batch, Rows
from flwr_fsl.protocol.coordinator.roster import group_count
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.unions.dense import union_field
from flwr_fsl.protocol.vectors import VectorFormat
from flwr_fsl.storage.shares import file_bytes
from flwr_fsl.submodels import fraction_bits
from flwr_fsl.submodels.layout import Layout, Shared

_ROUNDS_SAMPLED = 3
# Measured sizes of what surrounds the symbols: a request and its reply with Flower's metadata,
# the settings that go with a handler's call, one envelope, and what sealing adds to one.
_HEADER_BYTES, _SETTINGS_BYTES, _ENVELOPE_BYTES, _SEALING_BYTES = 1500, 950, 75, 190


@dataclass
class Costs:
    union_fraction: float
    store_bytes: float  # one database's file
    bytes_per_client: float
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
    unions = [
        layout.rows([_union(settings, round)] * len(layout.tables))
        for round in range(1, 1 + min(settings.rounds, _ROUNDS_SAMPLED))
    ]
    model_bytes = 4 * sum(segment.rows * segment.width for segment in setup.segments)
    # A store has every row once, and those of the last write a second time.
    staged = Batch(setup, max(unions, key=len)).parts
    pairs = zip(setup.segments, staged, strict=True)
    return Costs(
        union_fraction=statistics.fmean(map(len, unions)) / setup.rows,
        store_bytes=sum(
            file_bytes(s.rows + len(own), code.share_planes) for s, (code, own) in pairs
        ),
        bytes_per_client=statistics.fmean(_round_bytes(settings, setup, rows) for rows in unions),
        fedavg_model_bytes=model_bytes,
        fedavg_bytes_per_client=2 * model_bytes + _HEADER_BYTES / 2 + _SETTINGS_BYTES,
    )


def _union(settings: Settings, round: int) -> Rows:
    touched = np.zeros(load_dataset(settings).items, bool)
    for client in sample(range(settings.clients), settings.per_round, settings.seed, round):
        touched[draw_triples(settings, client, round).rows] = True
    return np.flatnonzero(touched).astype(np.uint32)


def _round_bytes(settings: Settings, setup: Setup, rows: Rows) -> float:
    """All that the clients send and receive in a round without faults, over their number."""
    p, clients, batch = setup.parameters, settings.per_round, Batch(setup, rows)
    groups, seeded = group_count(p.N // p.committee, clients), p.randomness == "seeded"
    union = VectorFormat(union_field(setup, clients), setup.rows, tally.SHORT, seeded)
    write = VectorFormat(
        batch.field, batch.size, tally.write_length(len(settings.architecture.shapes(1))), seeded
    )
    dealers, sealed = (p.J + 1) * p.committee, settings.databases == "nodes"
    envelope = _ENVELOPE_BYTES + _SEALING_BYTES * sealed

    share = 4 * sum(code.share_planes * len(own) for code, own in batch.parts)
    read = p.readers * envelope + 4 * sum(
        len(code.read_planes(position, p.readers)) * len(own)
        for code, own in batch.parts
        for position in range(p.readers)
    )
    products = len(rows) * union.field.dtype.itemsize * (p.weighting == "per_row")
    each_client = dealers * (union.token_bytes + envelope) + read + 4 * len(rows) + products
    routers = groups * (union.vector_bytes + envelope + 4 * len(rows) + products) + read
    routers += groups * (write.tally_bytes + envelope + p.N * (share + envelope))
    for vectors in union, write:
        token, vector = vectors.token_bytes + envelope, vectors.vector_bytes + envelope
        masks = (p.J + 1) * (groups * vectors.token_bytes + envelope if p.A else token)
        # An envelope for several databases is sent once, with a wrapped key for each.
        wraps = (p.N + p.committee + dealers * bool(p.A)) * (12 + 94 * sealed)
        each_client += masks + vector + token + wraps
        routers += groups * p.committee * vector + dealers * ((groups - 1) * token + vector)
    seeders = 3 * (p.J + 1) * (union.token_bytes + envelope) * bool(p.A)

    # The union travels with the write before it, to the clients that are in both.
    together = clients / settings.clients * (1 - 1 / settings.rounds)
    headers = (2 - together) * (
        clients * (_HEADER_BYTES + _SETTINGS_BYTES) + groups * _HEADER_BYTES
    )
    return each_client + (routers + seeders + headers) / clients
