"""Holds a layout to a stored model whose tables may have other numbers of rows."""

import math
from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from flwr_fsl.protocol.messages import Setup
from flwr_fsl.submodels.layout import Layout, Shared

OTHER_LAYOUT = "the model's arrays, tables, private parameters or fraction_bits differ"


def with_rows(layout: Layout, rows: Sequence[int]) -> Layout:
    """The layout with so many rows in each table. Further numbers in `rows` are ignored."""
    pairs = zip(layout.tables, rows, strict=False)
    return replace(layout, tables=tuple(_with_length(table, count) for table, count in pairs))


def is_of_model(layout: Layout, setup: Setup) -> bool:
    """Whether this is the model's layout, apart from the numbers of its tables' rows.

    A model's id has a digest of the layout that it began with.
    """
    if len(layout.segments) != len(setup.segments):
        return False
    return with_rows(layout, setup.first_rows).belongs_to(setup.model)


def resized_tables(layout: Layout, setup: Setup) -> list[tuple[str, int, int]]:
    """Each table whose size differs from the stored: its name, its stored rows and its rows now."""
    return [
        (table.name, segment.rows, table.shape[0])
        for table, segment in zip(layout.tables, setup.segments, strict=False)
        if table.shape[0] != segment.rows
    ]


def size_problems(layout: Layout, setup: Setup, grow: bool) -> list[str]:
    """A sentence for each table of the model's own layout whose size rules out a resume."""
    problems = []
    for name, stored, now in resized_tables(layout, setup):
        sizes = f"{name} has {stored} rows in the stored model, and {now} now."
        if now < stored:
            problems.append(f"{sizes} A table cannot shrink, so give it at least {stored}.")
        elif not grow:
            problems.append(f"{sizes} Set grow=True to add the new rows at its end.")
    return problems


def misfit(layout: Layout, setup: Setup) -> str:
    """A clause that says, as exactly as the set-up allows, why this is not the model's layout."""
    tables = len(layout.tables)
    if tables > len(setup.segments):
        return OTHER_LAYOUT
    first = with_rows(layout, setup.first_rows)
    detail = _other_width(layout, setup) or _longer_dense_array(first, setup)
    detail = detail or _moved_padding(layout, setup)
    return f"{OTHER_LAYOUT} ({detail})" if detail else OTHER_LAYOUT


def _other_width(layout: Layout, setup: Setup) -> str | None:
    for table, segment in zip(layout.tables, setup.segments, strict=False):
        width = math.prod(table.shape[1:])
        if width != segment.width:
            return (
                f"the rows of {table.name} have {width} values, where the stored model's have "
                f"{segment.width}; a table can gain rows, but cannot change its width"
            )
    return None


def _longer_dense_array(layout: Layout, setup: Setup) -> str | None:
    """Only the dense values' total is stored. An array is named if its length explains the id."""
    stored = sum(segment.rows * segment.width for segment in setup.segments[len(layout.tables) :])
    now = sum(array.size for array in layout.dense)
    if now == stored:
        return None
    for index, array in enumerate(layout.dense):
        if not array.shape or not array.size:
            continue
        length = array.shape[0] - (now - stored) // math.prod(array.shape[1:])
        dense = list(layout.dense)
        dense[index] = _with_length(array, length)
        if replace(layout, dense=tuple(dense)).belongs_to(setup.model):
            return (
                f"{array.name} has {length} rows in the stored model, and {array.shape[0]} now; "
                "it is a dense array, and only tables can grow"
            )
    sizes = f"the dense arrays have {stored} values in the stored model, and {now} now"
    return f"{sizes}; {_likely_cause(layout, gained=now - stored)}"


def _likely_cause(layout: Layout, gained: int) -> str:
    """Why the dense arrays have so many more values. A layout has no sizes of private arrays."""
    rule = "private cannot change in a resume"
    if gained < 0 and layout.private:
        return f"the likely cause is that private names more arrays than it did, and {rule}"
    values_by_module = Counter[str]()
    for array in layout.dense:
        parts = array.name.split(".")
        for depth in range(1, len(parts) + 1):
            values_by_module[".".join(parts[:depth])] += array.size
    for module, values in values_by_module.items():
        if values == gained:
            return f"{module} has just the added values, so it is new or was private, and {rule}"
    return "only tables can grow"


def _moved_padding(layout: Layout, setup: Setup) -> str | None:
    """A `padding_idx` of −1 names the last row, which is another one after a growth."""
    for table, rows in zip(layout.tables, setup.first_rows, strict=False):
        if table.padding is not None and table.padding >= rows:
            return (
                f"the padding row of {table.name} is {table.padding}, which is a new row; it must "
                "stay the row that it was"
            )
    return None


def _with_length(array: Shared, length: int) -> Shared:
    return replace(array, shape=(length, *array.shape[1:]))
