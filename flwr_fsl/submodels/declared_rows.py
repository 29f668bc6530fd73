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
            _warn_of_no_table(name, _advice_for(name, layout))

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


def voted_rows(layout: Layout, returned: Mapping[str, Any], *, has_data: bool) -> Rows:
    """The rows that a client votes for, given what its rows function returned.

    The accountant assumes that a vote lies within 1 of the vote that the client would cast with no
    data. That holds if, in each table, the latter is either empty or the same as the former. So no
    padding row gets a vote, and a client that names arrays but no row in them casts none, unless
    it is known to have data. Any other client votes for all of each table that it leaves out. The
    app must see to it that a client does not leave a table out only because it has no data.
    """
    wanted = checked_ids(layout, returned)
    if returned and not has_data and not _names_a_row(layout, returned, wanted):
        return np.zeros(0, np.uint32)
    return layout.rows(_without_padding(table, wanted) for table in layout.tables)


def _names_a_row(layout: Layout, returned: Mapping[str, Any], wanted: IdsByTable) -> bool:
    """Whether any id but a padding row's is named, be it of a private or a dense array."""
    for table in layout.tables:
        if table.name in wanted and _without_padding(table, wanted).size:
            return True
    table_names = {name for table in layout.tables for name in table.names}
    for key, ids in returned.items():
        if resolve(key, layout.order) not in table_names and not _is_empty(ids):
            return True
    return False


def _is_empty(unchecked_ids: Any) -> bool:
    """Ids of an array that is no table are never checked, so they may not even form an array."""
    try:
        return _flat(unchecked_ids).size == 0
    except (ValueError, TypeError, RuntimeError):
        return False


def _ids_of(table: Shared, wanted: IdsByTable) -> NDArray[np.int64]:
    if table.name in wanted:
        return wanted[table.name]
    return np.arange(table.shape[0], dtype=np.int64)


def _without_padding(table: Shared, wanted: IdsByTable) -> NDArray[np.int64]:
    ids = _ids_of(table, wanted)
    if table.padding is None:
        return ids
    return ids[np.flatnonzero(ids != table.padding)]


def _flat(given: Any) -> NDArray[Any]:
    """A tensor, array, list or set as a flat array."""
    if isinstance(given, set | frozenset):
        given = list(given)
    if hasattr(given, "cpu"):
        given = given.cpu()
    return np.asarray(given).ravel()


def _as_ids(name: str, given: Any, rows: int) -> NDArray[np.int64]:
    """The given ids as a flat array, if they are ids of a table of `rows` rows."""
    ids = _flat(given)
    if ids.size and (ids.dtype.kind not in "iu" or ids.min() < 0 or ids.max() >= rows):
        raise _mistake(f"its rows function must give whole numbers from 0 to {rows - 1} for {name}")
    return ids.astype(np.int64)


def _advice_for(name: str, layout: Layout) -> str:
    """What to do about an array that the rows function names, and that is no table."""
    is_tied = any(name in array.names and len(array.names) > 1 for array in layout.dense)
    if is_tied or name in layout.private:
        return "It can be left out"
    return "If it is a table, add it to FSL's tables"


@cache
def _warn_of_no_table(name: str, advice: str) -> None:
    """The cache keeps this to one warning for each name."""
    log.warning(
        "The rows function names %s, which is dense or private, so its ids have no effect. %s",
        name,
        advice,
    )


def _mistake(text: str) -> RefusalError:
    return RefusalError(ProblemKind.MISTAKE, text)
