"""What privacy would do to a run: its noise, the rows selected, and whether signal is left."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from flwr_fsl.experiment.config.data import load_shard
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.privacy.calibration import VOTE_UNIT, calibrate, selection_noise
from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.submodels import noise_scales
from flwr_fsl.submodels.layout import Layout


@dataclass
class PredictedPrivacy:
    multiplier: float
    noise: float  # on each value in each round, from all dealers
    threshold: float | None  # None if the table is too small for a vote
    selection_noise: float
    rows: Ints  # as many items as are expected to be selected, the likeliest ones
    learnable: float  # the share of the clients' items that are selected and rise above the noise


def predict_privacy(settings: Settings, setup: Setup, layout: Layout) -> PredictedPrivacy:
    tables, items, dealers = len(layout.tables), setup.segments[0].rows, setup.parameters.J + 1
    calibration = calibrate(setup, tables, settings.clients, settings.per_round, settings.rounds)
    sigma = noise_scales.noise_of(layout, setup.parameters, calibration, settings.server_lr).sigmas[
        0
    ]
    own = [np.unique(load_shard(settings, client).history) for client in range(settings.clients)]
    shares = [np.full(len(rows), 1 / math.sqrt(tables * max(1, len(rows)))) for rows in own]
    votes = np.bincount(np.concatenate(own), np.concatenate(shares), items)

    chances, threshold, spread = np.ones(items), None, 0.0
    if calibration.selection_multiplier:
        vote = selection_noise(setup, tables, calibration.selection_multiplier)
        threshold = (vote.thresholds[0] or 0) / VOTE_UNIT
        spread = vote.sigmas[0] / VOTE_UNIT * math.sqrt(dealers)
        levels, level_of = np.unique(votes, return_inverse=True)
        chances = np.array([NormalDist(threshold, spread).cdf(v) for v in levels])[level_of]
    rows = np.sort(np.argsort(-chances, kind="stable")[: round(chances.sum())])

    # At best, clients spread their clipped steps as they did their votes, and all push one way.
    signal = votes * settings.rounds * settings.per_round / settings.clients
    noise = calibration.multiplier * math.sqrt(dealers * settings.rounds * setup.segments[0].width)
    learnt = (chances**tables * (signal > noise))[np.concatenate(own)]
    return PredictedPrivacy(
        multiplier=calibration.multiplier,
        noise=sigma * math.sqrt(dealers) * 2.0 ** -layout.tables[0].fraction_bits,
        threshold=threshold,
        selection_noise=spread,
        rows=rows,
        learnable=float(learnt.mean()),
    )
