"""From what an app's rows function returns to the rows that its client trains, or votes for."""

import logging
from collections.abc import Mapping
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError
from flwr_fsl.submodels.layout import Layout, Shared
from flwr_fsl.submodels.names import resolve, unknown

log = logging.getLogger("flwr.fsl")

# The sorted ids of each table that the rows function names, under the table's first name.
IdsByTable: TypeAlias = dict[str, NDArray[np.int64]]


def checked_ids(layout: Layout, returned: Mapping[str, Any]) -> IdsByTable:
    """Check what the rows function returned. The ids under a tied table's names are joined."""
    if not isinstance(returned, Mapping):
        raise _mistake("its rows function must return a dict from table names to row ids")
    by_name = {}
    for key, ids in returned.items():
        name = resolve(key, layout.order)
        if name is None:
            raise _mistake(f"its rows function names a table, but {unknown(key, layout.order)}")
        by_name[name] = ids
        is_table = any(name in table.names for table in layout.tables)
        if layout.tables and not is_table:
            _warn_of_no_table(name)

    by_table = {}
    for table in layout.tables:
        names = [name for name in table.names if name in by_name]
        if names:
            parts = [_as_ids(name, by_name[name], table.shape[0]) for name in names]
            by_table[table.name] = np.unique(np.concatenate(parts))
    return by_table


def declared_rows(layout: Layout, wanted: IdsByTable, compact: bool) -> Rows:
    """The rows that a client trains. A table that `wanted` leaves out is needed whole."""
    chosen = []
    for table in layout.tables:
        ids = _ids_of(table, wanted)
        if table.padding is not None and not compact:
            ids = np.union1d(ids, [table.padding])
        chosen.append(ids)
    return layout.rows(chosen)


def voted_rows(layout: Layout, wanted: IdsByTable | None) -> Rows:
    """The rows that a client votes for. `wanted` is None if the app has no rows function.

    The accountant assumes that a vote lies within 1 of the vote that the client would cast with no
    data. Two votes of norm 1 can be √2 apart, so a client with no data must cast none. Thus no
    padding row gets a vote, and a table that is left out gets one only if some row is named.
    Without a rows function, the vote does not depend on the data.
    """
    named = [_without_padding(table, wanted) for table in layout.tables if _is_in(table, wanted)]
    if wanted is not None and not any(ids.size for ids in named):
        return np.zeros(0, np.uint32)
    return layout.rows(_without_padding(table, wanted) for table in layout.tables)


def _is_in(table: Shared, wanted: IdsByTable | None) -> bool:
    return wanted is not None and table.name in wanted


def _ids_of(table: Shared, wanted: IdsByTable | None) -> NDArray[np.int64]:
    if wanted is not None and table.name in wanted:
        return wanted[table.name]
    return np.arange(table.shape[0], dtype=np.int64)


def _without_padding(table: Shared, wanted: IdsByTable | None) -> NDArray[np.int64]:
    ids = _ids_of(table, wanted)
    if table.padding is None:
        return ids
    return ids[np.flatnonzero(ids != table.padding)]


def _as_ids(name: str, given: Any, rows: int) -> NDArray[np.int64]:
    """A tensor, array, list or set as a flat array, if it holds ids of a table of `rows` rows."""
    if isinstance(given, set | frozenset):
        given = list(given)
    if hasattr(given, "cpu"):
        given = given.cpu()
    ids = np.asarray(given).ravel()
    if ids.size and (ids.dtype.kind not in "iu" or ids.min() < 0 or ids.max() >= rows):
        raise _mistake(f"its rows function must give whole numbers from 0 to {rows - 1} for {name}")
    return ids.astype(np.int64)


@cache
def _warn_of_no_table(name: str) -> None:
    """The cache keeps this to one warning for each name."""
    log.warning(
        "The rows function names %s, which is dense or private, so its ids have no effect. If it "
        "is a table, add it to FSL's tables",
        name,
    )


def _mistake(text: str) -> RefusalError:
    return RefusalError(ProblemKind.MISTAKE, text)
