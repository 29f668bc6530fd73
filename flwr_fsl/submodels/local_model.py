"""A client's view of the model: the arrays that its handler gets, and what it changed in them."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError
from flwr_fsl.submodels.layout import Arrays, Layout
from flwr_fsl.submodels.names import wrapped_differently

# Stands in the rows that a client did not declare. It is not zero, so that weight decay shows.
_FILLER = 1 / 64


class LocalModel:
    """With `compact`, a table has only the given rows. Otherwise it keeps its full shape."""

    def __init__(
        self, layout: Layout, rows: Rows, values: list[NDArray[np.int32]], compact: bool
    ) -> None:
        self._layout = layout
        self.ids = {t.name: ids for t, ids in zip(layout.tables, layout.ids(rows), strict=True)}
        self._own = layout.to_arrays(values)
        self.arrays = layout.merge(self._own)
        self.filled: list[str] = []  # the tables that have undeclared rows
        self.decayed = False
        for table in layout.tables:
            if not compact and len(self.ids[table.name]) < table.shape[0]:
                self.filled.append(table.name)
                self.arrays[table.name] = np.full(table.shape, _FILLER, table.dtype)
                self.arrays[table.name][self.ids[table.name]] = self._own[table.name]

    def refilled(self, table: str, factor: float) -> "LocalModel":
        """The same, with this table's filler multiplied."""
        other, real = copy.copy(self), self.arrays[table]
        refilled = np.full_like(real, _FILLER * factor if real.dtype.kind == "f" else 1)
        refilled[self.ids[table]] = real[self.ids[table]]
        other.arrays = self.arrays | {table: refilled}
        return other

    def declared_part(self, trained: Arrays) -> list[NDArray[Any]]:
        ids = self._layout.named({name: self.ids[name] for name in self.filled})
        return [array[ids[name]] if name in ids else array for name, array in trained.items()]

    def increments(
        self, trained: Arrays, again: Callable[["LocalModel"], Arrays]
    ) -> list[NDArray[np.float32]]:
        """What training added to the given rows, in fixed-point units. `again` trains another."""
        self._check(trained)
        changes, trained = {}, self._layout.split(trained)
        for name, before in self._own.items():
            after = trained[name]
            if after.shape != before.shape:
                after = self._own_rows(name, after, again)
            changes[name] = np.subtract(after, before, dtype=np.float64)
        # Far beyond what is clipped later, and safe in single precision.
        limit = 2.0**60
        values = self._layout.to_values(changes)
        return [np.clip(part, -limit, limit).astype(np.float32) for part in values]

    def _check(self, trained: Arrays) -> None:
        for name, array in trained.items():
            if name not in self._layout.order:
                raise _rejected(_unknown_array(name, self._layout))
            if array.dtype.kind == "f" and not np.isfinite(array).all():
                raise _rejected(f"its update of {name} has NaN or infinity")
        for shared in (array for array in self._layout.shared if array.name in self.arrays):
            name = shared.name
            if name not in trained or trained[name].dtype.kind not in "fiub":
                raise _rejected(f"its update lacks real numbers for {name}")
            # The shapes stay unsaid: a compact table's length is private.
            if trained[name].shape != self.arrays[name].shape:
                raise _rejected(f"its update of {name} has the wrong shape")
            if not all(
                np.array_equal(trained[name], trained.get(n, trained[name]))
                for n in shared.names[1:]
            ):
                raise _mistake(f"its handler untied {shared.names}; build the model with them tied")

    def _own_rows(
        self, name: str, after: NDArray[Any], again: Callable[["LocalModel"], Arrays]
    ) -> NDArray[Any]:
        changed = (after != self.arrays[name]).reshape(len(after), -1).any(axis=1)
        changed[self.ids[name]] = False
        if changed.any():

            def mirrored() -> NDArray[Any]:
                return np.delete(again(self.refilled(name, -1))[name], self.ids[name], axis=0)

            if not _is_decay(np.delete(after, self.ids[name], axis=0), mirrored):
                raise _mistake(
                    f"its handler changed rows of {name} that its rows function did not declare. "
                    "Declare every row that training touches, negatives included, and keep "
                    "momentum from earlier rounds off the table"
                )
            self.decayed = True
        return after[self.ids[name]]


def _unknown_array(name: str, layout: Layout) -> str:
    text = f"its update has an array {name} that the model lacks"
    meant = wrapped_differently(name, layout.order)
    if meant is None:
        return text
    return f"{text}. The model has {meant}, so reply with the names that the handler was given"


def _is_decay(fillers: NDArray[Any], mirrored: Callable[[], NDArray[Any]]) -> bool:
    """Weight decay shrinks every filler alike. A gradient tells rows or columns apart."""
    if fillers.dtype.kind != "f":
        return False
    least, most = float(fillers.min()), float(fillers.max())
    # Vectorised and scalar code may round differently, step after step.
    slack = min(16 * float(np.finfo(fillers.dtype).eps), 1e-3) * max(_FILLER, abs(least))
    if most - least > slack:
        return False
    # Adam at a high rate overshoots zero. Unlike a shift, it does the opposite to the opposite.
    return abs(most) < _FILLER or bool(np.abs(fillers + mirrored()).max() <= 2 * slack)


def _mistake(text: str) -> RefusalError:
    return RefusalError(ProblemKind.MISTAKE, text)


def _rejected(text: str) -> RefusalError:
    return RefusalError(ProblemKind.REJECTED, text)
