"""How much noise a run needs, so that its selection and all its rounds fit the budget."""

import math
from collections.abc import Sequence
from statistics import NormalDist

from flwr_fsl.protocol.messages import Noise, Setup
from flwr_fsl.protocol.privacy.accounting import limit_of
from flwr_fsl.protocol.store import Calibration

SELECTION_SHARE = 0.1  # of the budget
BY_CHANCE = 50  # so many rows of a table that nobody needs are selected, on average
VOTE_UNIT = 2**13  # small enough that the votes of the largest round cannot wrap
_SLACK = 1 + 1e-6  # for machines whose accountants differ in the last digits


def calibrate(setup: Setup, tables: int, clients: int, per_round: int, rounds: int) -> Calibration:
    """The first `tables` segments are tables. A tenth more turns are left for repeated answers."""
    assert setup.parameters.privacy
    limit, per_round = limit_of(setup.parameters.privacy) / _SLACK, min(per_round, clients)
    share = SELECTION_SHARE * any(segment.rows > BY_CHANCE for segment in setup.segments[:tables])
    turns = math.ceil(rounds * per_round / clients)
    turns += max(1, round(turns / 10))
    return Calibration(
        per_round=per_round,
        multiplier=math.sqrt(turns / (2 * limit * (1 - share))),
        selection_multiplier=math.sqrt(1 / (2 * limit * share)) if share else None,
    )


def selection_noise(setup: Setup, tables: int, multiplier: float) -> Noise:
    sigma = math.ceil(multiplier * VOTE_UNIT)
    summed = NormalDist(0, sigma * math.sqrt(setup.parameters.J + 1))
    thresholds = (
        math.ceil(summed.inv_cdf(1 - BY_CHANCE / segment.rows))
        if index < tables and segment.rows > BY_CHANCE
        else None
        for index, segment in enumerate(setup.segments)
    )
    return Noise((VOTE_UNIT,), (sigma,), tuple(thresholds))


def write_noise(norms: Sequence[int], multiplier: float) -> Noise:
    return Noise(tuple(norms), tuple(math.ceil(multiplier * norm) for norm in norms))
