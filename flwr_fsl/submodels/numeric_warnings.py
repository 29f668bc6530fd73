"""Says which arrays fixed point has served badly, and which setting would mend that."""

import logging
import math
from collections.abc import Mapping

import numpy as np

from flwr_fsl.protocol.precision import TOLERATED
from flwr_fsl.protocol.roles.client import DECAY_NOTE
from flwr_fsl.protocol.roles.owner import Owner
from flwr_fsl.protocol.store import Entry, Rounding
from flwr_fsl.submodels import statistics
from flwr_fsl.submodels.dust import is_dust
from flwr_fsl.submodels.layout import Arrays, Layout, Shared, largest_magnitude

log = logging.getLogger("flwr.fsl")

_WIDER_BITS = 4  # An array that has left its range is advised to use so many bits fewer.


class NumericWarnings:
    """One run's warnings. Every clamp is reported, and coarse rounding once for each array.

    The journal's entries name an array by its index in `layout.shared`.
    """

    def __init__(self, layout: Layout, initial: Arrays) -> None:
        self._layout = layout
        self._reported_as_coarse: set[Shared] = set()
        self._told_of_decay = False
        self._largest_weights = {}
        for array in layout.shared:
            if array.name in initial:
                self._largest_weights[array.name] = largest_magnitude(initial[array.name])

    def after_round(self, entry: Entry) -> None:
        round = entry.commit.round
        if entry.decayed and not self._told_of_decay:
            self._told_of_decay = True
            log.warning(DECAY_NOTE)
        _report_out_of_range(self._layout, entry.clipped, f"Round {round} clipped", "increments")
        _report_out_of_range(self._layout, entry.clamped, f"Round {round} clamped", "weights")

        coarse = {self._layout.shared[index]: rounding for index, rounding in entry.coarse.items()}
        newly_coarse = {}
        for array, rounding in coarse.items():
            if array in self._reported_as_coarse or not _needs_precision(array):
                continue
            if not is_dust(array, coarse, self._layout, clients=len(entry.clients)):
                newly_coarse[array] = rounding
        self._reported_as_coarse.update(newly_coarse)
        if newly_coarse:
            self._report_coarse(round, newly_coarse)

    def _report_coarse(self, round: int, coarse: Mapping[Shared, Rounding]) -> None:
        errors = []
        better_bits = {}
        all_suffice = True
        for array, rounding in coarse.items():
            errors.append(f"{array.name} ({rounding.error / rounding.step:.0%})")
            bits, suffices = self._advised_bits(array, rounding.step)
            if bits > array.fraction_bits:
                better_bits[array.name] = bits
            if not suffices:
                all_suffice = False

        remedies = []
        if better_bits:
            remedies.append(f"Start again with fraction_bits={better_bits}.")
        if not all_suffice:
            remedies.append(
                "The range leaves too few bits, so raise the learning rate, or use fewer clients "
                "a round."
            )
        log.warning(
            "Round %d: the rounding error is more than a tenth of the clients' weighted steps in "
            "%s. It has no bias, but it adds noise. %s",
            round,
            ", ".join(errors),
            " ".join(remedies),
        )

    def _advised_bits(self, array: Shared, step: float) -> tuple[int, bool]:
        """The bits to use for steps of `step` units, and whether they suffice."""
        # With the wanted bits, even an error of a whole unit would be tolerated. The error is at
        # most half a unit, so one bit fewer still suffices.
        more_bits = max(1, math.ceil(-math.log2(step * TOLERATED)))
        wanted = array.fraction_bits + more_bits
        most = array.most_bits(self._largest_weights.get(array.name, 0))
        suffices = most >= wanted - 1
        return min(wanted, most), suffices


def after_export(layout: Layout, owner: Owner) -> None:
    """Report the weights that the last round took out of range, and that the owner has cut."""
    _report_out_of_range(layout, owner.clamped, "The final model has clamped", "weights")


def _needs_precision(array: Shared) -> bool:
    """Integers and a statistic's excess are coarse on purpose."""
    return np.dtype(array.dtype).kind == "f" and not array.name.endswith(statistics.EXCESS)


def _report_out_of_range(layout: Layout, counts: Mapping[int, int], event: str, what: str) -> None:
    """`counts` has the number of values that were cut, by their array's index."""
    if not counts:
        return
    bits_by_name = {array.name: array.fraction_bits for array in layout.shared}
    places = []
    wider_bits = {}
    for index, count in sorted(counts.items()):
        array = layout.shared[index]
        # The user knows a statistic's excess only by the name of the statistic.
        name = array.name.removesuffix(statistics.EXCESS)
        places.append(f"{count} {what} of {name} to ±{array.range:g}")
        wider_bits[name] = max(0, bits_by_name[name] - _WIDER_BITS)
    log.warning(
        "%s %s. If such values are meant, start again with fraction_bits=%s for more range. "
        "Otherwise lower the learning rate",
        event,
        ", ".join(places),
        wider_bits,
    )
