"""Which earlier runs of this process a model comes from, so that clients keep their part of it."""

import hashlib

from flwr.app import ArrayRecord

from flwr_fsl.flower.records import view_record

_REMEMBERED = 256
_runs: dict[bytes, tuple[str, ...]] = {}  # the ids of their models, by the digest of a result


def runs_behind(arrays: ArrayRecord) -> tuple[str, ...]:
    return _runs.get(_digest(arrays), ()) if _runs else ()


def remember(result: ArrayRecord, runs: tuple[str, ...]) -> None:
    _runs[_digest(result)] = runs[-_REMEMBERED:]
    if len(_runs) > _REMEMBERED:
        del _runs[next(iter(_runs))]


def _digest(arrays: ArrayRecord) -> bytes:
    """Of the values, so that it outlasts a trip through a torch module."""
    state = hashlib.sha256()
    for name, array in sorted(view_record(arrays).items()):
        state.update(name.encode())
        state.update(array.ravel().view("u1").data)
    return state.digest()
