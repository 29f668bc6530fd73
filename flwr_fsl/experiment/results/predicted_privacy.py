"""What privacy would do to a run: its noise, the rows selected, and whether signal is left."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.experiment.config.data import load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.privacy.calibration import VOTE_UNIT, calibrate, selection_noise
from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.submodels import noise_scales
from flwr_fsl.submodels.layout import Layout

Floats: TypeAlias = NDArray[np.float64]


@dataclass
class PredictedPrivacy:
    """The figures that `flwr-fsl plan` shows for a run with differential privacy."""

    multiplier: float  # each dealer's noise, as a multiple of the clip
    noise: float  # all dealers' noise, on each value in each round
    threshold: float | None  # the votes that a row needs, or None if the table is too small to vote
    selection_noise: float  # all dealers' noise on a row's votes
    rows: Ints  # as many items as are expected to be selected, the likeliest ones
    learnable: float  # the share of the clients' items that are selected and rise above the noise


def predict_privacy(settings: Settings, setup: Setup, layout: Layout) -> PredictedPrivacy:
    """All of the recommender's tables have a row for each item, so the first stands for all."""
    tables = len(layout.tables)
    first_table = setup.segments[0]
    dealers = setup.parameters.J + 1
    calibration = calibrate(setup, tables, settings.clients, settings.per_round, settings.rounds)
    write_noise = noise_scales.noise_of(layout, setup.parameters, calibration, settings.server_lr)

    items_by_client = [
        np.unique(load_shard(settings, client).history) for client in range(settings.clients)
    ]
    votes = _votes(items_by_client, tables, first_table.rows)
    if calibration.selection_multiplier:
        vote_noise = selection_noise(setup, tables, calibration.selection_multiplier)
        threshold = (vote_noise.thresholds[0] or 0) / VOTE_UNIT
        spread = vote_noise.sigmas[0] / VOTE_UNIT * math.sqrt(dealers)
        chances = _chances_of_selection(votes, threshold, spread)
    else:
        threshold = None
        spread = 0.0
        chances = np.ones(first_table.rows)

    # At best, clients spread their clipped steps as they did their votes, and all push one way.
    signal = votes * settings.rounds * settings.per_round / settings.clients
    row_noise = calibration.multiplier * math.sqrt(dealers * settings.rounds * first_table.width)
    # An item is trained only if every table has selected it.
    chances_to_learn = np.where(signal > row_noise, chances**tables, 0.0)

    unit = 2.0 ** -layout.tables[0].fraction_bits
    return PredictedPrivacy(
        multiplier=calibration.multiplier,
        noise=write_noise.sigmas[0] * math.sqrt(dealers) * unit,
        threshold=threshold,
        selection_noise=spread,
        rows=_likeliest_rows(chances),
        learnable=float(chances_to_learn[np.concatenate(items_by_client)].mean()),
    )


def _votes(items_by_client: list[Ints], tables: int, items: int) -> Floats:
    """Each item's votes without noise, as (items,).

    A client spreads a vote of Euclidean norm 1 evenly over its rows of all tables.
    """
    weights = []
    for own_items in items_by_client:
        own_rows = tables * max(1, len(own_items))
        weights.append(np.full(len(own_items), 1 / math.sqrt(own_rows)))
    votes = np.bincount(np.concatenate(items_by_client), np.concatenate(weights), minlength=items)
    return np.asarray(votes)


def _chances_of_selection(votes: Floats, threshold: float, spread: float) -> Floats:
    """For each item, the chance that its votes pass the threshold under noise of this spread."""
    noisy_threshold = NormalDist(threshold, spread)
    # Most items of a large table have the same few totals, so each total is looked up once.
    totals, total_of_item = np.unique(votes, return_inverse=True)
    chances = np.array([noisy_threshold.cdf(total) for total in totals])
    return chances[total_of_item]


def _likeliest_rows(chances: Floats) -> Ints:
    expected_count = round(chances.sum())
    likeliest_first = np.argsort(-chances, kind="stable")
    return np.sort(likeliest_first[:expected_count])
