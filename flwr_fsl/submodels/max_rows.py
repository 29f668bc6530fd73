"""The bound on a client's rows of each table, which the transfer `own_rows` needs."""

from collections.abc import Mapping
from typing import TypeAlias

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.messages import MAX_BOUND, Bounds
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.submodels.layout import Layout
from flwr_fsl.submodels.names import resolve, unknown, wrapped_differently

MaxRows: TypeAlias = int | Mapping[str, int]


def check(transfer: str, max_rows: MaxRows | None, parameters: Parameters) -> list[str]:
    """What is wrong with these settings, each with its remedy."""
    if transfer not in ("union", "own_rows"):
        return [f"transfer={transfer} is unknown; use union or own_rows"]
    if transfer == "union":
        return []
    problems = []
    if parameters.J != 1:
        problems.append(
            "transfer=own_rows hides a client's rows between two dealers, so it needs J=1 and "
            f"E=1, but J={parameters.J}; use transfer=union"
        )
    if not parameters.seeded:
        problems.append(
            "transfer=own_rows expands seeds, so it needs randomness=seeded; use that, or "
            "transfer=union"
        )
    numbers = max_rows.values() if isinstance(max_rows, Mapping) else [max_rows]
    if not all(number in range(1, MAX_BOUND + 1) for number in numbers):
        problems.append(
            "transfer=own_rows needs max_rows, the most rows of a table that a client trains in a "
            f"round, from 1 to {MAX_BOUND}"
        )
    return problems


def check_names(layout: Layout, max_rows: MaxRows | None) -> None:
    """Refuse a dict that does not fit the tables. This holds for either transfer."""
    if isinstance(max_rows, Mapping):
        _by_table(layout, max_rows)


def bounds_of(layout: Layout, max_rows: MaxRows) -> Bounds:
    """The bound of each segment, where 0 means that the segment travels whole.

    That is so for the dense rows, and for a table that has no bound or no more rows than that.
    """
    if isinstance(max_rows, Mapping):
        by_table = _by_table(layout, max_rows)
    else:
        by_table = {table.name: max_rows for table in layout.tables}
    bounds = [0] * len(layout.segments)
    for index, table in enumerate(layout.tables):
        bound = int(by_table.get(table.name, 0))
        if bound < table.shape[0]:
            bounds[index] = bound
    return tuple(bounds)


def _by_table(layout: Layout, max_rows: Mapping[str, int]) -> dict[str, int]:
    """The user's numbers, each under the first name of its table."""
    first_names = {name: table.name for table in layout.tables for name in table.names}
    keys: dict[str, str] = {}
    for key, number in max_rows.items():
        found = resolve(key, layout.order)
        if found is None or found not in first_names:
            raise InputError(_no_table(key, layout, list(first_names)))
        earlier_key = keys.setdefault(first_names[found], key)
        if max_rows[earlier_key] != number:
            raise InputError(
                f"In max_rows, {earlier_key!r} and {key!r} are one table, but their numbers "
                "differ. Give it one number."
            )
    return {table: max_rows[key] for table, key in keys.items()}


def _no_table(key: str, layout: Layout, tables: list[str]) -> str:
    """The message for a key of `max_rows` that names no table."""
    array = resolve(key, layout.order)
    if array in layout.private:
        return f"max_rows names {array!r}, which is private and never travels. Leave it out."
    if array is not None:
        return f"max_rows names {array!r}, which is dense. Leave it out, or add it to tables."
    meant = wrapped_differently(key, layout.order)
    if meant is not None and meant not in (*tables, *layout.private):
        return (
            f"max_rows names {key!r}, but the arrays have {meant!r}. Use that name, and add it "
            "to tables."
        )
    return f"max_rows names a table, but {unknown(key, tables)}."
