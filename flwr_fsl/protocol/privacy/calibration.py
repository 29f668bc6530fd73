"""How much noise a run needs, so that its selection and all its rounds fit the budget.

A *multiplier* is the scale of one dealer's noise, over the largest norm of an answer. An answer
then costs 1 / (2 · multiplier²). A *turn* is one client's answer to one round's write.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

from msgspec.structs import replace

from flwr_fsl.protocol.messages import Noise, Setup
from flwr_fsl.protocol.privacy.accounting import limit_of
from flwr_fsl.protocol.store import Calibration

SELECTION_SHARE = 0.1  # of the budget
BY_CHANCE = 50  # so many rows of a table that nobody needs are selected, on average
VOTE_UNIT = 2**13  # small enough that the votes of the largest round cannot wrap
_TURNS_PER_SPARE = 10
# Each repeated vote is made up for by more noise on the writes, up to this many votes in all.
_MOST_VOTES = 4
_SLACK = 1 + 1e-6  # for machines whose accountants differ in the last digits


def calibrate(setup: Setup, tables: int, clients: int, per_round: int, rounds: int) -> Calibration:
    """The first `tables` segments are tables. A tenth more turns are left for repeated answers."""
    assert setup.parameters.privacy
    limit = limit_of(setup.parameters.privacy) / _SLACK
    per_round = min(per_round, clients)
    planned_turns = math.ceil(rounds * per_round / clients)
    spare_turns = max(1, round(planned_turns / _TURNS_PER_SPARE))
    turns = planned_turns + spare_turns

    share = 0.0
    selection_multiplier = None
    if any(segment.rows > BY_CHANCE for segment in setup.segments[:tables]):
        share = SELECTION_SHARE
        selection_multiplier = math.sqrt(1 / (2 * limit * share))
    return Calibration(
        per_round=per_round,
        multiplier=math.sqrt(turns / (2 * limit * (1 - share))),
        selection_multiplier=selection_multiplier,
    )


def noise_factor(votes: int) -> float:
    """By how much the writes' noise must grow, so that all their turns fit after so many votes.

    This is the selection's spare. A run whose first vote works pays nothing for it.
    """
    if votes <= 1:
        return 1.0
    planned = 1 - SELECTION_SHARE
    left = 1 - SELECTION_SHARE * min(votes, _MOST_VOTES)
    return math.sqrt(planned / left)


def louder(noise: Noise, factor: float) -> Noise:
    sigmas = tuple(math.ceil(sigma * factor) for sigma in noise.sigmas)
    return replace(noise, sigmas=sigmas)


def selection_noise(setup: Setup, tables: int, multiplier: float) -> Noise:
    """The noise of the vote, with thresholds that `BY_CHANCE` rows of each large table pass."""
    sigma = math.ceil(multiplier * VOTE_UNIT)
    dealers = setup.parameters.J + 1
    all_noise = NormalDist(mu=0, sigma=sigma * math.sqrt(dealers))
    thresholds: list[int | None] = []
    for index, segment in enumerate(setup.segments):
        if index < tables and segment.rows > BY_CHANCE:
            thresholds.append(math.ceil(all_noise.inv_cdf(1 - BY_CHANCE / segment.rows)))
        else:
            thresholds.append(None)
    return Noise(norms=(VOTE_UNIT,), sigmas=(sigma,), thresholds=tuple(thresholds))


def write_noise(norms: Sequence[int], multiplier: float) -> Noise:
    """`norms` is a client's largest weighted step, in each array's fixed-point units."""
    sigmas = tuple(math.ceil(multiplier * norm) for norm in norms)
    return Noise(norms=tuple(norms), sigmas=sigmas)
