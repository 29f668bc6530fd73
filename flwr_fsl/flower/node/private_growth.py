"""Gives a client's private arrays the rows that the initial ones have gained."""

from collections.abc import Sequence

import numpy as np
from flwr.app import Array, ArrayRecord, Message

from flwr_fsl.flower.calls import PRIVATE_RECORD


def add_new_rows(private: ArrayRecord, message: Message, grown: Sequence[str]) -> None:
    """Lengthen each of the `grown` arrays with its further initial rows, if the message has them.

    The rows that the client has stay as they are.
    """
    initial = message.content.array_records.get(PRIVATE_RECORD, ArrayRecord())
    for name in grown:
        if name in private and name in initial and _is_shorter(private[name], initial[name]):
            held = private[name].numpy()
            new_rows = initial[name].numpy()[len(held) :].astype(held.dtype)
            private[name] = Array(np.concatenate([held, new_rows]))


def _is_shorter(held: Array, initial: Array) -> bool:
    """Whether the two differ only in that `held` has fewer rows."""
    if not held.shape or not initial.shape:
        return False
    have_same_rows = tuple(held.shape[1:]) == tuple(initial.shape[1:])
    return have_same_rows and held.shape[0] < initial.shape[0]
