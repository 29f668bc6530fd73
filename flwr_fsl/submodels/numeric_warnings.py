"""Says which arrays fixed point has served badly, and which setting would mend that."""

import logging
import math
from collections.abc import Mapping

import numpy as np

from flwr_fsl.protocol.precision import TOLERATED
from flwr_fsl.protocol.roles.client import DECAY_NOTE
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.protocol.store import Entry
from flwr_fsl.submodels import fraction_bits, statistics
from flwr_fsl.submodels.layout import Arrays, Layout, Shared

log = logging.getLogger("flwr.fsl")

_HEADROOM = 2  # a suggested range is at least so many times the largest initial weight
_WIDER_BITS = 4


class NumericWarnings:
    """Every clamp is reported. Coarse rounding is reported once for each array."""

    def __init__(self, layout: Layout, initial: Arrays) -> None:
        self._layout, self._warned = layout, set[int]()
        self._told_of_decay = False
        self._largest = {
            name: max(abs(float(array.min())), abs(float(array.max())))
            for name in (shared.name for shared in layout.shared)
            if (array := initial.get(name, np.zeros(0))).size
        }

    def after_round(self, entry: Entry) -> None:
        round = entry.commit.round
        if entry.decayed and not self._told_of_decay:
            self._told_of_decay = True
            log.warning(DECAY_NOTE)
        _out_of_range(self._layout, entry.clipped, f"Round {round} clipped", "increments")
        _out_of_range(self._layout, entry.clamped, f"Round {round} clamped", "weights")
        coarse = {
            array: rounding
            for index, rounding in entry.coarse.items()
            if index not in self._warned and _needs_precision(array := self._layout.shared[index])
        }
        self._warned |= entry.coarse.keys()
        if not coarse:
            return
        errors = [f"{a.name} ({r.error / r.step:.0%})" for a, r in coarse.items()]
        wanted = {array: self._enough_bits(array, r.step) for array, r in coarse.items()}
        better = {a.name: bits for a, (bits, _) in wanted.items() if bits > a.fraction_bits}
        remedy = f"Start again with fraction_bits={better}. " if better else ""
        if not all(enough for _, enough in wanted.values()):
            remedy += "The range leaves too few bits, so raise the learning rate, or use fewer "
            remedy += "clients a round."
        log.warning(
            "Round %d: the rounding error is more than a tenth of the clients' weighted steps in "
            "%s. It has no bias, but it adds noise. %s",
            *(round, ", ".join(errors), remedy.strip()),
        )

    def _enough_bits(self, array: Shared, step: float) -> tuple[int, bool]:
        """The bits to use, and whether they suffice. The error is at most half a unit."""
        wanted = array.fraction_bits + max(1, math.ceil(-math.log2(step * TOLERATED)))
        room = array.range / (_HEADROOM * max(self._largest.get(array.name, 0), 2**-30))
        most = min(fraction_bits.MOST, array.fraction_bits + math.floor(math.log2(room)))
        return min(wanted, most), most >= wanted - 1


def after_export(layout: Layout, owner: Owner) -> None:
    _out_of_range(layout, owner.clamped, "The final model has clamped", "weights")


def _needs_precision(array: Shared) -> bool:
    return np.dtype(array.dtype).kind == "f" and not array.name.endswith(statistics.EXCESS)


def _out_of_range(layout: Layout, counts: Mapping[int, int], event: str, what: str) -> None:
    places, wider = [], {}
    for index, count in sorted(counts.items()):
        array = layout.shared[index]
        name = array.name.removesuffix(statistics.EXCESS)
        places.append(f"{count} {what} of {name} to ±{array.range:g}")
        bits = next(shared.fraction_bits for shared in layout.shared if shared.name == name)
        wider[name] = max(0, bits - _WIDER_BITS)
    if places:
        log.warning(
            "%s %s. If such values are meant, start again with fraction_bits=%s for more range. "
            "Otherwise lower the learning rate",
            *(event, ", ".join(places), wider),
        )
