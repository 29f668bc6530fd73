"""Tells an array whose steps are only floating-point dust from one whose real steps are too fine.

Some biases have no effect, such as that of attention's keys or one before a BatchNorm. Their
gradient is a sum that cancels, up to floating-point errors. Adam scales those errors up to the size
of other models' real steps, so size alone cannot decide.
"""

from collections.abc import Mapping

import numpy as np

from flwr_fsl.protocol.store import Rounding
from flwr_fsl.submodels.layout import Layout, Shared

# A smaller increment would not change a weight of 1 in single precision.
_RESOLUTION = float(np.finfo(np.float32).eps)
# Adam's dust is about a fiftieth of its learning rate, and this allows for the usual rates.
_MOST_AMPLIFIED = 2.0**-15
# A part that is so many times smaller than another is slight beside it.
_SLIGHT = 10


def is_dust(array: Shared, coarse: Mapping[Shared, Rounding], layout: Layout, clients: int) -> bool:
    """Whether an array's steps were dust, in a round that rounded the arrays in `coarse` badly."""

    def increment_of(shared: Shared) -> float:
        """The root mean square of a client's increments, before they are weighted."""
        return coarse[shared].step * clients * 2.0**-shared.fraction_bits

    if len(array.shape) > 1 or _SLIGHT * array.size > sum(layout.sizes):
        return False
    increment = increment_of(array)
    if increment < _RESOLUTION:
        return True

    # A bias with an effect takes steps like those of its layer's weight, or larger ones.
    weight = _weight_beside(array, layout)
    if weight is None or increment > _MOST_AMPLIFIED:
        return False
    if weight in coarse:
        return _SLIGHT * increment < increment_of(weight)
    return array.fraction_bits >= weight.fraction_bits


def _weight_beside(bias: Shared, layout: Layout) -> Shared | None:
    """The shared weight of the same layer, if this array is a bias."""
    if not bias.name.endswith("bias"):
        return None
    name = bias.name.removesuffix("bias") + "weight"
    return next((array for array in layout.shared if name in array.names), None)
