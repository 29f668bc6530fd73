"""The bound on a client's rows of each table, which the transfer `own_rows` needs."""

from collections.abc import Mapping
from typing import TypeAlias

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.messages import MAX_BOUND, Bounds
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.submodels.describe import resolve, unknown
from flwr_fsl.submodels.layout import Layout

MaxRows: TypeAlias = int | Mapping[str, int]


def check(transfer: str, max_rows: MaxRows | None, parameters: Parameters) -> list[str]:
    """What is wrong with these settings, each with its remedy."""
    if transfer not in ("union", "own_rows"):
        return [f"transfer={transfer} is unknown; use union or own_rows"]
    if transfer == "union":
        return []
    numbers = max_rows.values() if isinstance(max_rows, Mapping) else [max_rows]
    rules = [
        (
            parameters.J == 1,
            "transfer=own_rows hides a client's rows between two dealers, so it needs J=1 and "
            f"E=1, but J={parameters.J}; use transfer=union",
        ),
        (
            parameters.seeded,
            "transfer=own_rows expands seeds, so it needs randomness=seeded; use that, or "
            "transfer=union",
        ),
        (
            all(number in range(1, MAX_BOUND + 1) for number in numbers),
            f"transfer=own_rows needs max_rows, the most rows of a table that a client trains in a "
            f"round, from 1 to {MAX_BOUND}",
        ),
    ]
    return [text for holds, text in rules if not holds]


def bounds_of(layout: Layout, max_rows: MaxRows) -> Bounds:
    """For each segment. A table that has no bound, or no more rows than that, travels whole."""
    by_name = dict.fromkeys(layout.order, max_rows) if not isinstance(max_rows, Mapping) else {}
    tables = [name for table in layout.tables for name in table.names]
    for name, number in max_rows.items() if isinstance(max_rows, Mapping) else ():
        if (found := resolve(name, tables)) is None:
            raise InputError(f"max_rows names a table, but {unknown(name, tables)}.")
        by_name[found] = number
    bounds = [max(int(by_name.get(name, 0)) for name in table.names) for table in layout.tables]
    bounds += [0] * (len(layout.segments) - len(bounds))
    return tuple(
        b if b < segment.rows else 0 for b, segment in zip(bounds, layout.segments, strict=True)
    )
