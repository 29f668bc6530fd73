"""The privacy clip in each array's fixed-point units, and what keeps a model from taking noise."""

import math

import numpy as np

from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.errors import InputError
from flwr_fsl.protocol.batch import MAX_SYMBOLS
from flwr_fsl.protocol.messages import Noise
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.privacy.calibration import write_noise
from flwr_fsl.protocol.store import Calibration
from flwr_fsl.submodels import fraction_bits, statistics
from flwr_fsl.submodels.layout import Layout

_TAIL = 10  # noise passes so many standard deviations once in 10²³ values
_FEWEST_UNITS = 16


def check_arrays(layout: Layout) -> None:
    if unfit := [
        array.name
        for array in layout.shared
        if np.dtype(array.dtype).kind != "f" or statistics.is_statistic(array.name)
    ]:
        raise InputError(
            f"Privacy adds noise to every shared array, which would ruin the integers and running "
            f"statistics in {unfit}. List them in private=[...]."
        )
    if sum(segment.rows for segment in layout.segments) > MAX_SYMBOLS:
        raise InputError(f"With privacy, a model has at most {MAX_SYMBOLS} rows. Use fewer.")


def noise_of(
    layout: Layout, parameters: Parameters, calibration: Calibration, server_lr: float
) -> Noise:
    """Refuses a clip that is too fine for an array, or that leaves the range with its noise."""
    assert parameters.privacy
    step = parameters.privacy.clip * server_lr / calibration.per_round
    reach = calibration.per_round + _TAIL * calibration.multiplier * math.sqrt(parameters.J + 1)
    most = math.floor(math.log2(FixedPoint(Field(MERSENNE_31)).limit / (step * reach)))
    fewest = math.ceil(math.log2(_FEWEST_UNITS / step))
    for array in layout.shared:
        if fewest <= array.fraction_bits <= most:
            continue
        bits = min(most, max(fewest, array.fraction_bits))
        large = array.fraction_bits > most
        trouble = (
            f"a step with its noise can reach {step * reach:.3g}, beyond the range ±{array.range:g}"
            if large
            else f"a client's largest step, {step:.3g}, is lost in the precision"
        )
        other = f", or use fraction_bits={bits}" * (max(0, fewest) <= bits <= fraction_bits.MOST)
        raise InputError(
            f"With privacy, {trouble} of {array.name}. {'Lower' if large else 'Raise'} "
            f"privacy.clip or server_lr{other}."
        )
    norms = [math.floor(step * 2.0**array.fraction_bits) for array in layout.shared]
    return write_noise(norms, calibration.multiplier)
