"""Keeps what the reader has to tell: its notes, and the lines that are skipped or broken."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError

# Each of these starts a note, which `Report.mark` adds lines to.
EMPTY = "Skipped empty rows"
REPEATED_HEADER = "Skipped repeats of the header"
NO_ITEMS = "Skipped lines with a user and no items"

# A file is read to its end, for an exact count, unless more than this many lines are broken.
_GIVE_UP = 10_000
_LONGEST_SHOWN = 60
_MOST_LINES_SHOWN = 5


class Report:
    """What has come up while one file is read.

    Attributes:
        notes: Sentences for the user, in the order in which they came up.
        unit: What messages call a place in the file: "line", or "row" in Parquet.
    """

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.unit = "line"
        self._marked: dict[str, array[int]] = defaultdict(_line_numbers)
        # A line is in here once for each fault that it has.
        self._broken = _line_numbers()
        self._first_broken_line = math.inf
        self._first_fault = ""

    def mark(self, what: str, lines: Iterable[int]) -> None:
        """Add lines to the note that starts with `what`."""
        self._marked[what].extend(lines)

    def reject(self, lines: list[int], cause: str) -> None:
        """Count lines as broken. They must be in order, and `cause` describes the first.

        In a message, `cause` comes right after that line's number, so it starts with a space or a
        colon.
        """
        self._broken.extend(lines)
        if lines and lines[0] < self._first_broken_line:
            self._first_broken_line = lines[0]
            self._first_fault = f"{self.unit} {lines[0]}{cause}"

    def give_up_early(self, rows: int) -> None:
        """Refuse a large file as soon as it has far more broken lines than the `rows` so far."""
        # Counting the faults is quick, and counting the distinct lines that have them is not.
        faults = len(self._broken)
        if faults <= max(_GIVE_UP, 2 * rows):
            return
        broken_lines = len(np.unique(self._broken))
        if broken_lines > max(_GIVE_UP, rows):
            raise InputError(
                f"{self._first_fault} At least {broken_lines:,} {self.unit}s are broken, "
                "which is too many to skip."
            )

    def settle(self, lines: NDArray[np.int32], skip: bool) -> NDArray[np.bool_]:
        """Refuse the file for its broken lines, or skip them if `skip` allows it.

        `lines` has the line of each row, in order. Returns whether each row is kept.
        """
        broken = np.unique(self._broken)
        self._note_marked_lines(broken)
        if not broken.size:
            return np.ones(len(lines), bool)
        keep = ~np.isin(lines, broken)
        # A line that lists items makes several rows, so the changes of line are counted.
        sound_lines = np.count_nonzero(np.diff(lines[keep], prepend=0))
        count = (
            f"{len(broken):,} broken {plural(self.unit, len(broken))} "
            f"of {len(broken) + sound_lines:,} ({show_lines(broken, self.unit)})"
        )
        # If most lines are broken, the delimiter, a column or the layout is probably wrong, and
        # skipping would hide that.
        if len(broken) > sound_lines:
            raise InputError(
                f"{self._first_fault} The file has {count}, which is too many to skip."
            )
        if not skip:
            raise InputError(
                f"{self._first_fault} The file has {count}. "
                "Set data.skip_bad_lines=true to load the rest."
            )
        self.notes.append(f"Skipped {count}. The first: {self._first_fault}")
        return keep

    def _note_marked_lines(self, broken: NDArray[np.int64]) -> None:
        """Write a note for each kind of marked line. Broken lines are left to their own note."""
        for what, marked in self._marked.items():
            lines = np.asarray(marked)[~np.isin(marked, broken)]
            if lines.size:
                self.notes.append(f"{what}: {show_lines(lines, self.unit)}.")


def _line_numbers() -> "array[int]":
    """An empty, compact list of integers. A double-spaced file has millions of empty lines."""
    return array("q")


def plural(noun: str, count: int) -> str:
    return f"{noun}s" if count > 1 else noun


def show(value: object) -> str:
    """Quote a value for a message, and cut it short so that a runaway field cannot flood it."""
    text = str(value)
    if len(text) > _LONGEST_SHOWN:
        text = text[: _LONGEST_SHOWN - len("...")] + "..."
    return repr(text)


def show_lines(numbers: list[int] | NDArray[Any], unit: str = "line") -> str:
    """Name lines for a message, as in "lines 4, 7, 10, 13, 16 and 5 more"."""
    shown = ", ".join(str(number) for number in numbers[:_MOST_LINES_SHOWN])
    text = f"{plural(unit, len(numbers))} {shown}"
    if len(numbers) > _MOST_LINES_SHOWN:
        text += f" and {len(numbers) - _MOST_LINES_SHOWN:,} more"
    return text
