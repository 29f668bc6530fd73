"""The privacy clip in each array's fixed-point units, and what keeps a model from taking noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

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
from flwr_fsl.submodels.layout import Layout, Shared

_TAIL = 10  # Noise passes so many standard deviations once in 10²³ values.
_FEWEST_UNITS = 16  # A clip of fewer units than this is refused.

# With these two limits, rounding costs a step about 1% of the clip at most.
_ROUNDING_SHARE = 0.01  # the part of the squared clip that rounding errors may take, on average
_UNITS_FOR_A_WHOLE_STEP = 1024  # With fewer, the chance errors of single values matter too.


@dataclass(frozen=True)
class StepLimits:
    """How far a round with privacy can move a weight."""

    step: float  # the norm of one client's largest weighted step
    reach: float  # the most that all steps and the noise can add to one weight

    @classmethod
    def of(cls, parameters: Parameters, calibration: Calibration, server_lr: float) -> "StepLimits":
        assert parameters.privacy
        step = parameters.privacy.clip * server_lr / calibration.per_round
        dealers = parameters.J + 1
        noise_in_steps = _TAIL * calibration.multiplier * math.sqrt(dealers)
        return cls(step, reach=step * (calibration.per_round + noise_in_steps))

    @property
    def fewest_bits(self) -> int:
        """With fewer fraction bits, a step is lost in the precision."""
        return math.ceil(math.log2(_FEWEST_UNITS / self.step))

    @property
    def most_bits(self) -> int:
        """With more fraction bits, a round's sum can leave the range."""
        largest_units = FixedPoint(Field(MERSENNE_31)).limit
        return math.floor(math.log2(largest_units / self.reach))


def check_arrays(layout: Layout) -> None:
    """Refuse a model that noise would ruin, or that has too many rows for a vote."""
    unfit = [array.name for array in layout.shared if not _can_take_noise(array)]
    if unfit:
        raise InputError(
            f"Privacy adds noise to every shared array, which would ruin the integers and running "
            f"statistics in {unfit}. List them in private=[...]."
        )
    if sum(segment.rows for segment in layout.segments) > MAX_SYMBOLS:
        raise InputError(f"With privacy, a model has at most {MAX_SYMBOLS} rows. Use fewer.")


def noise_of(
    layout: Layout, parameters: Parameters, calibration: Calibration, server_lr: float
) -> Noise:
    """The clip and the noise of a write, in each array's units.

    It refuses a clip that is too fine for an array, or that leaves the range with its noise.
    """
    limits = StepLimits.of(parameters, calibration, server_lr)
    for array in layout.shared:
        if not limits.fewest_bits <= array.fraction_bits <= limits.most_bits:
            raise InputError(_misfit(layout, array, limits))
    norms = [math.floor(limits.step * 2.0**array.fraction_bits) for array in layout.shared]
    return write_noise(norms, calibration.multiplier)


def arrives_whole(step: float, values: Sequence[int], bits: Sequence[int]) -> bool:
    """Whether rounding leaves room for a step of this norm that moves `values` of each array."""
    share = 0.0
    for count, own_bits in zip(values, bits, strict=True):
        units = step * 2.0**own_bits
        if count and units < _UNITS_FOR_A_WHOLE_STEP:
            return False
        # A value that is rounded at random has a variance of at most a quarter.
        share += count / (4 * units**2)
    return share <= _ROUNDING_SHARE


def enough_bits(
    step: float, values: Sequence[int], bits: Sequence[int], ceilings: Sequence[int]
) -> list[int] | None:
    """The bits with which such a step arrives whole, or None if the `ceilings` allow none.

    The coarsest arrays are raised first, and none is lowered.
    """
    for target in range(fraction_bits.MOST + 1):
        pairs = zip(bits, ceilings, strict=True)
        raised = [max(own, min(target, ceiling)) for own, ceiling in pairs]
        if arrives_whole(step, values, raised):
            return raised
    return None


def _can_take_noise(array: Shared) -> bool:
    return np.dtype(array.dtype).kind == "f" and not statistics.is_statistic(array.name)


def _misfit(layout: Layout, array: Shared, limits: StepLimits) -> str:
    """The message for an array whose fraction bits are outside the limits."""
    if array.fraction_bits > limits.most_bits:
        trouble = (
            f"a step with its noise can reach {limits.reach:.3g}, beyond the range ±{array.range:g}"
        )
        remedy = "Lower privacy.clip or server_lr"
        bits = limits.most_bits
    else:
        trouble = f"a client's largest step, {limits.step:.3g}, is lost in the precision"
        remedy = "Raise privacy.clip or server_lr"
        bits = _bits_for_small_steps(layout, limits)
    if max(0, limits.fewest_bits) <= bits <= fraction_bits.MOST:
        remedy += f", or use fraction_bits={bits}"
    return f"With privacy, {trouble} of {array.name}. {remedy}."


def _bits_for_small_steps(layout: Layout, limits: StepLimits) -> int:
    """The bits with which every step arrives whole, or else the fewest that are accepted."""
    count = len(layout.shared)
    whole = enough_bits(limits.step, layout.sizes, [0] * count, [limits.most_bits] * count)
    if whole:
        return max(whole)
    return min(limits.most_bits, limits.fewest_bits)
