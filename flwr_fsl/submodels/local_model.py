"""A client's view of the model: the arrays that its handler gets, and what it changed in them."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError
from flwr_fsl.submodels.layout import Arrays, Layout, Shared
from flwr_fsl.submodels.names import wrapped_differently

# The rows that a client did not declare hold this value. It is not zero, so weight decay shows.
_FILLER = 1 / 64
# Increments are cut to this, which is far beyond the later clip, and safe in single precision.
_LARGEST_INCREMENT = 2.0**60
# Vectorised and scalar code may round differently, step after step. So decayed fillers may differ
# by this many of their type's rounding errors, but by no more than this part of their size.
_ROUNDING_ERRORS = 16
_MOST_RELATIVE_SLACK = 1e-3


class LocalModel:
    """The shared arrays as a handler gets them.

    With `compact`, a table has only the given rows. Otherwise it keeps its full shape, and the
    other rows hold a filler. `values` has one (rows, width) array for each segment.
    """

    def __init__(
        self, layout: Layout, rows: Rows, values: list[NDArray[np.int32]], compact: bool
    ) -> None:
        self._layout = layout
        names = [table.name for table in layout.tables]
        self.ids = dict(zip(names, layout.ids(rows), strict=True))
        # These are the arrays as they are stored, in which a table has only the given rows.
        self._given = layout.to_arrays(values)
        self.arrays = layout.merge(self._given)
        self.filled: list[str] = []  # the tables that have undeclared rows
        self.decayed = False  # whether `increments` has found weight decay on such rows
        for table in layout.tables:
            ids = self.ids[table.name]
            if not compact and len(ids) < table.shape[0]:
                whole = np.full(table.shape, _FILLER, table.dtype)
                whole[ids] = self._given[table.name]
                self.arrays[table.name] = whole
                self.filled.append(table.name)

    def refilled(self, table: str, factor: float) -> "LocalModel":
        """A copy in which this table's filler is multiplied by `factor`."""
        real = self.arrays[table]
        ids = self.ids[table]
        # In a table of integers the filler has become 0, which no factor would change.
        filler = _FILLER * factor if real.dtype.kind == "f" else 1
        refilled = np.full_like(real, filler)
        refilled[ids] = real[ids]
        other = copy.copy(self)
        other.arrays = self.arrays | {table: refilled}
        return other

    def declared_part(self, trained: Arrays) -> list[NDArray[Any]]:
        """A handler's arrays, without the rows that were not declared."""
        ids = self._layout.named({name: self.ids[name] for name in self.filled})
        return [array[ids[name]] if name in ids else array for name, array in trained.items()]

    def increments(
        self, trained: Arrays, again: Callable[["LocalModel"], Arrays]
    ) -> list[NDArray[np.float32]]:
        """What training added to the given rows: (rows, width) per segment, in fixed-point units.

        `again` runs the handler on another model. It is needed only to recognise weight decay.
        """
        self._check(trained)
        stored = self._layout.split(trained)
        changes = {}
        for name, before in self._given.items():
            after = stored[name]
            if after.shape != before.shape:
                self._check_undeclared_rows(name, after, again)
                after = after[self.ids[name]]
            changes[name] = np.subtract(after, before, dtype=np.float64)
        return [
            np.clip(part, -_LARGEST_INCREMENT, _LARGEST_INCREMENT).astype(np.float32)
            for part in self._layout.to_values(changes)
        ]

    def _check(self, trained: Arrays) -> None:
        """Refuse a reply that is not a trained copy of the model."""
        for name, array in trained.items():
            if name not in self._layout.order:
                raise _rejected(_unknown_array(name, self._layout))
            if array.dtype.kind != "f":
                continue
            if name in self._layout.private:
                # It may be an attention mask. But a NaN, once kept, would spoil every later round.
                if np.isnan(array).any():
                    raise _rejected(f"its update of {name} has NaN")
            elif not np.isfinite(array).all():
                raise _rejected(f"its update of {name} has NaN or infinity")
        for shared in self._layout.shared:
            # A statistic's excess is shared too, but the handler never sees it.
            if shared.name in self.arrays:
                self._check_shared(shared, trained)

    def _check_shared(self, shared: Shared, trained: Arrays) -> None:
        name = shared.name
        if name not in trained or trained[name].dtype.kind not in "fiub":
            raise _rejected(f"its update lacks real numbers for {name}")
        # The refusal gives no shapes, since a compact table's length tells of the client's data.
        if trained[name].shape != self.arrays[name].shape:
            raise _rejected(f"its update of {name} has the wrong shape")
        for tied_name in shared.names[1:]:
            if tied_name in trained and not np.array_equal(trained[name], trained[tied_name]):
                raise _mistake(f"its handler untied {shared.names}; build the model with them tied")

    def _check_undeclared_rows(
        self, table: str, after: NDArray[Any], again: Callable[["LocalModel"], Arrays]
    ) -> None:
        """Refuse any change to a table's undeclared rows, except for weight decay."""
        ids = self.ids[table]
        differs = after != self.arrays[table]
        changed_rows = differs.reshape(len(after), -1).any(axis=1)
        changed_rows[ids] = False
        if not changed_rows.any():
            return

        def mirrored() -> NDArray[Any]:
            trained = again(self.refilled(table, factor=-1))
            return np.delete(trained[table], ids, axis=0)

        if not _is_decay(np.delete(after, ids, axis=0), mirrored):
            changed_all = np.count_nonzero(changed_rows) == len(after) - len(ids)
            raise _mistake(_undeclared_change(table, changed_all=changed_all))
        self.decayed = True


def _undeclared_change(table: str, *, changed_all: bool) -> str:
    text = (
        f"its handler changed rows of {table} that its rows function did not declare. Declare "
        "every row that training touches, negatives included, and keep momentum from earlier "
        "rounds off the table"
    )
    if not changed_all:
        return text
    return (
        f"{text}. Every undeclared row changed, as under DP-SGD's noise or a softmax over all "
        "rows. For noise, use FSL's privacy instead. Or leave the table out of the rows function"
    )


def _unknown_array(name: str, layout: Layout) -> str:
    text = f"its update has an array {name} that the model lacks"
    meant = wrapped_differently(name, layout.order)
    if meant is None:
        return text
    return f"{text}. The model has {meant}, so reply with the names that the handler was given"


def _is_decay(fillers: NDArray[Any], mirrored: Callable[[], NDArray[Any]]) -> bool:
    """Whether weight decay alone can have made these undeclared rows.

    Decay shrinks every filler alike, while a gradient tells rows or columns apart. `mirrored`
    gives the same rows after training from the negative of the filler.
    """
    if fillers.dtype.kind != "f":
        return False
    least = float(fillers.min())
    most = float(fillers.max())
    rounding_error = float(np.finfo(fillers.dtype).eps)
    relative_slack = min(_ROUNDING_ERRORS * rounding_error, _MOST_RELATIVE_SLACK)
    slack = relative_slack * max(_FILLER, abs(least))
    if most - least > slack:
        return False
    if abs(most) < _FILLER:
        return True
    # Adam at a high rate can take the filler past zero, so that it grows. Decay then does the
    # opposite to the opposite filler, which a real step on every row would not.
    return bool(np.abs(fillers + mirrored()).max() <= 2 * slack)


def _mistake(text: str) -> RefusalError:
    return RefusalError(ProblemKind.MISTAKE, text)


def _rejected(text: str) -> RefusalError:
    return RefusalError(ProblemKind.REJECTED, text)
