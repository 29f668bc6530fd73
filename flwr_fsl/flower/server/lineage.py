"""Which earlier runs of this process a model comes from, so that clients keep their part of it."""

import hashlib

from flwr.app import ArrayRecord

from flwr_fsl.flower.records import view_record

# This bounds both the results that are remembered, and the runs behind each.
_REMEMBERED = 256
# For the digest of a result, this has the model ids of the runs that led to it.
_runs: dict[bytes, tuple[str, ...]] = {}


def runs_behind(arrays: ArrayRecord) -> tuple[str, ...]:
    """The model ids of the runs that led to these arrays, oldest first."""
    if not _runs:
        # A process's first run is spared the digest of a large model.
        return ()
    return _runs.get(_digest(arrays), ())


def remember(result: ArrayRecord, runs: tuple[str, ...]) -> None:
    """Note that the runs with these model ids led to `result`."""
    _runs[_digest(result)] = runs[-_REMEMBERED:]
    if len(_runs) > _REMEMBERED:
        oldest = next(iter(_runs))
        del _runs[oldest]


def _digest(arrays: ArrayRecord) -> bytes:
    """A digest of the names and values alone, which a trip through a torch module preserves."""
    state = hashlib.sha256()
    for name, array in sorted(view_record(arrays).items()):
        state.update(name.encode())
        state.update(array.ravel().view("u1").data)
    return state.digest()
