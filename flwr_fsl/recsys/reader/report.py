"""Keeps what the reader has to tell: its notes, and the lines that are skipped or broken."""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError

EMPTY = "Skipped empty rows"
REPEATED_HEADER = "Skipped repeats of the header"
NO_ITEMS = "Skipped lines with a user and no items"
_GIVE_UP = 10_000


class Report:
    def __init__(self) -> None:
        self.notes: list[str] = []
        self.unit = "line"
        # Compact, since a double-spaced file has millions of empty rows.
        self._marked: dict[str, array[int]] = defaultdict(lambda: array("q"))
        self._broken = array("q")
        self._first: tuple[float, str] = (np.inf, "")

    def mark(self, what: str, lines: Iterable[int]) -> None:
        """Add lines to the note that starts with `what`."""
        self._marked[what].extend(lines)

    def reject(self, lines: list[int], cause: str) -> None:
        """Count lines as broken. `cause` follows the number of the first in a message."""
        self._broken.extend(lines)
        if lines and lines[0] < self._first[0]:
            self._first = (lines[0], f"{self.unit} {lines[0]}{cause}")

    def give_up_early(self, rows: int) -> None:
        """Spare the wait for an exact count where most of a large file is broken."""
        if len(self._broken) > max(_GIVE_UP, 2 * rows):
            count = len(np.unique(self._broken))
            if count > max(_GIVE_UP, rows):
                raise InputError(
                    f"{self._first[1]} At least {count:,} {self.unit}s are broken, "
                    "which is too many to skip."
                )

    def settle(self, lines: NDArray[np.int32], skip: bool) -> NDArray[np.bool_]:
        """Refuse the broken lines or skip them. Return which rows, given their lines, remain."""
        broken = np.unique(self._broken)
        for what, marked in self._marked.items():
            if (found := np.asarray(marked)[~np.isin(marked, broken)]).size:
                self.notes.append(f"{what}: {show_lines(found, self.unit)}.")
        if not broken.size:
            return np.ones(len(lines), bool)
        keep = ~np.isin(lines, broken)
        sound = np.count_nonzero(np.diff(lines[keep], prepend=0))
        count = f"{len(broken):,} broken {self.unit}{'s' * (len(broken) > 1)}"
        count += f" of {len(broken) + sound:,} ({show_lines(broken, self.unit)})"
        # So many are a sign of the wrong delimiter, column or layout, which skipping would hide.
        if len(broken) > sound:
            raise InputError(f"{self._first[1]} The file has {count}, which is too many to skip.")
        if not skip:
            raise InputError(
                f"{self._first[1]} The file has {count}. "
                "Set data.skip_bad_lines=true to load the rest."
            )
        self.notes.append(f"Skipped {count}. The first: {self._first[1]}")
        return keep


def show(value: object) -> str:
    """Quote a value for a message, which a runaway field must not flood."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def show_lines(numbers: list[int] | NDArray[Any], unit: str = "line") -> str:
    more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
    return f"{unit}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"
