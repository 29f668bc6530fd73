"""Gives a client's private arrays the rows that the initial ones have gained."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Message
from numpy.typing import NDArray

from flwr_fsl.flower.calls import PRIVATE_RECORD


def add_new_rows(private: ArrayRecord, message: Message, grown: Sequence[str]) -> None:
    """Lengthen each of the `grown` arrays with its further initial rows, if the message has them.

    The rows that the client has stay as they are. An initial array is read before it is compared,
    or a malformed one would fail only on clients with few rows, and so show how many they have.
    For the same reason, a held array that cannot take the new rows stays as it is.
    """
    initial = message.content.array_records.get(PRIVATE_RECORD, ArrayRecord())
    for name in grown:
        if name not in private or name not in initial:
            continue
        longer = initial[name].numpy()
        if _is_shorter(private[name], longer):
            with suppress(TypeError, ValueError):
                held = private[name].numpy()
                new_rows = longer[len(held) :].astype(held.dtype)
                private[name] = Array(np.concatenate([held, new_rows]))


def _is_shorter(held: Array, initial: NDArray[Any]) -> bool:
    """Whether `initial` has numbers, and the two differ only in that `held` has fewer rows."""
    if not held.shape or not initial.shape or initial.dtype.kind not in "biufc":
        return False
    have_same_rows = tuple(held.shape[1:]) == initial.shape[1:]
    return have_same_rows and held.shape[0] < initial.shape[0]
