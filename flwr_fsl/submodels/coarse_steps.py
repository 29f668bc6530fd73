"""Warns, before a run with privacy trains, if its precision would shrink steps below the clip.

An answer must be within the clip after it is rounded. Rounding adds up to a quarter of a squared
unit for each value that a step moves. With many values and coarse units that takes up much of the
clip, and `mechanism.clip` has to scale the step down to make room for it.
"""

import logging
import math
from collections import Counter
from collections.abc import Sequence

from flwr_fsl.protocol.messages import Bounds
from flwr_fsl.protocol.privacy.calibration import BY_CHANCE
from flwr_fsl.submodels.layout import Arrays, Layout, Shared, largest_magnitude
from flwr_fsl.submodels.noise_scales import StepLimits, arrives_whole, enough_bits

log = logging.getLogger("flwr.fsl")


class CoarseSteps:
    """The check for one run. How many rows a client can move is known only after the selection.

    Lists have one item for each shared array, in the layout's order.
    """

    def __init__(self, layout: Layout, limits: StepLimits, bounds: Bounds, initial: Arrays) -> None:
        self._layout = layout
        self._limits = limits
        self._bounds = bounds
        self._initial = initial
        self._bits = [array.fraction_bits for array in layout.shared]
        self._has_warned = False
        self._advised_bits: list[int] | None = None

    def before_selection(self) -> None:
        """Warn, while no budget is spent, if few selected rows would already be too many."""
        tables = self._layout.tables
        fewest = self._values([min(table.shape[0], BY_CHANCE) for table in tables])
        if arrives_whole(self._limits.step, fewest, self._bits):
            return
        # If the range allows it, the advice is enough for any selection.
        most = self._values([table.shape[0] for table in tables])
        self._warn(fewest, self._enough_bits(most) or self._enough_bits(fewest))

    def after_selection(self, selected: Sequence[int]) -> None:
        """`selected` has the number of selected rows of each table."""
        if self._has_warned and self._advised_bits is None:
            return
        values = self._values(selected)
        if not arrives_whole(self._limits.step, values, self._advised_bits or self._bits):
            self._warn(values, self._enough_bits(values))

    def _values(self, rows: Sequence[int]) -> list[int]:
        """How many values of each array a client can move, if the tables offer so many rows."""
        values = []
        for index, table in enumerate(self._layout.tables):
            bound = self._bounds[index] if self._bounds else 0
            own_rows = min(rows[index], bound) if bound else rows[index]
            values.append(own_rows * math.prod(table.shape[1:]))
        return values + [array.size for array in self._layout.dense]

    def _enough_bits(self, values: list[int]) -> list[int] | None:
        ceilings = [self._most_bits(array) for array in self._layout.shared]
        return enough_bits(self._limits.step, values, self._bits, ceilings)

    def _most_bits(self, array: Shared) -> int:
        """The most bits that leave room for the array's weights, and for a step with its noise."""
        for_weights = array.most_bits(largest_magnitude(self._initial[array.name]))
        return min(for_weights, self._limits.most_bits)

    def _warn(self, values: list[int], advised_bits: list[int] | None) -> None:
        self._has_warned = True
        self._advised_bits = advised_bits
        if advised_bits:
            remedy = f"Start a new run with fraction_bits={self._as_setting(advised_bits)}"
        else:
            remedy = f"No fraction_bits is enough for these weights. {self._other_remedy(values)}"
        log.warning(
            "With privacy, the precision is too coarse for privacy.clip. A step that moves all the "
            "%s values that a client can train may be scaled down by more than 1%%, even if it is "
            "shorter than the clip. %s",
            f"{sum(values):,}",
            remedy,
        )

    def _as_setting(self, bits: list[int]) -> int | dict[str, int]:
        usual = Counter(bits).most_common(1)[0][0]
        pairs = zip(self._layout.shared, bits, strict=True)
        others = {array.name: own for array, own in pairs if own != usual}
        return {"*": usual, **others} if others else usual

    def _other_remedy(self, values: list[int]) -> str:
        """A larger clip helps, as long as the noise that grows with it stays within the range."""
        doublings = self._limits.most_bits - max(self._bits)
        for doubling in range(1, doublings + 1):
            if arrives_whole(self._limits.step * 2**doubling, values, self._bits):
                return f"Multiply privacy.clip or server_lr by {2**doubling}, or share fewer values"
        return "Share fewer values, or use fewer clients a round"
