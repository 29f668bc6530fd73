"""Decides which columns hold the user, the item, the rating, the time and the label."""

from collections.abc import Callable, Sequence

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.cells import (
    bare_name,
    best_named,
    has_names,
    is_date,
    is_time,
    is_value,
    may_be_spreadsheet_date,
)
from flwr_fsl.recsys.reader.options import ID_ROLES, ROLES, Choices
from flwr_fsl.recsys.reader.report import show
from flwr_fsl.recsys.reader.table import LISTS_HINT, MATRIX_HINT, MATRIX_SIZES, Table
from flwr_fsl.recsys.reader.unused_times import notes_on_unused_times

# A file without a header is taken to have its columns in the order that MovieLens has.
_USUAL_ORDER = ("user", "item", "rating", "time")
# Fewer ids than this may count up by chance.
_FEWEST_ROW_NUMBERS = 20
# A header with no item column and this many names may have a column for each item.
_NARROWEST_MATRIX = 4
_MOST_LISTED = 20


def choose_columns(table: Table, choices: Choices, notes: list[str]) -> dict[str, int]:
    """Return the position of each role that the file has, with the user and the item first.

    A role that the settings leave open is found by the header's names, or else by its position.
    """
    found = _chosen_columns(table, choices)
    open_roles = [role for role, choice in choices.items() if choice is None]
    has_sample = any(table.sample)
    if table.names is None or (_is_only_numbers(table.names) and has_sample and not found):
        _detect_by_position(table, open_roles, found)
    else:
        _detect_by_name(table, table.names, open_roles, found)
    columns = {role: found[role] for role in ROLES if role in found}
    notes += _notes_on(table, columns)
    if "time" in open_roles:
        notes += notes_on_unused_times(table, columns)
    return columns


def _chosen_columns(table: Table, choices: Choices) -> dict[str, int]:
    """The positions of the roles for which a setting names a column."""
    found: dict[str, int] = {}
    for role, choice in choices.items():
        is_switched_off = role not in ID_ROLES and str(choice).lower() == "none"
        if choice is None or is_switched_off:
            continue
        position = _chosen_position(table, role, choice)
        for other, other_position in found.items():
            if other_position == position:
                raise InputError(f"data.{other}_column and data.{role}_column are the same column.")
        found[role] = position
    return found


def _chosen_position(table: Table, role: str, choice: str | int) -> int:
    """Read a setting as an exact name, or else as a name in another spelling, or as a position."""
    names = table.names or []
    width = len(table.sample)
    if isinstance(choice, str):
        matches = [i for i, name in enumerate(names) if name == choice]
        if not matches:
            matches = [i for i, name in enumerate(names) if bare_name(name) == bare_name(choice)]
        if matches:
            return _only_match(table, role, matches)
    if str(choice).isdecimal() and int(choice) < width:
        return int(choice)
    header = _describe_all(table, range(width)) if names else "no header (data.header)"
    raise InputError(
        f"data.{role}_column={choice} matches no column. The file has {header}, "
        f"and positions run from 0 to {width - 1}."
    )


def _is_only_numbers(header: list[str]) -> bool:
    """Whether a header counts the columns from 0, or gives the sizes of a sparse matrix."""
    filled = [name for name in header if name]
    if filled == [str(i) for i in range(len(filled))]:
        return True
    return not has_names(header) and len(filled) == len(header) == MATRIX_SIZES


def _detect_by_name(
    table: Table, names: list[str], roles: list[str], found: dict[str, int]
) -> None:
    """Add to `found` those of `roles` for which a free column has a known name."""
    for role in roles:
        free_names = ["" if i in found.values() else name for i, name in enumerate(names)]
        matches = best_named(role, free_names)
        if matches:
            found[role] = _only_match(table, role, matches)
        elif role in ID_ROLES:
            raise _no_such_name(table, names, role)


def _no_such_name(table: Table, names: list[str], role: str) -> InputError:
    message = (
        f"{table.where_names} names no {role} column among "
        f"{_describe_all(table, range(len(names)))}. "
        f"Set data.{role}_column to a name, or to a position from 0."
    )
    may_have_item_columns = role == "item" and len(names) >= _NARROWEST_MATRIX
    if may_have_item_columns or not has_names(names):
        message += f" {MATRIX_HINT}"
    return InputError(message)


def _detect_by_position(table: Table, roles: list[str], found: dict[str, int]) -> None:
    """Add `roles` to `found` in the usual order of columns, unless the values contradict it."""
    free = _free_columns(table, found)
    is_too_wide = len(free) + len(found) > len(_USUAL_ORDER)
    for role in ID_ROLES:
        if role not in roles:
            continue
        if is_too_wide or not _starts_with_ids(table, free):
            unset = [f"data.{name}_column" for name in ID_ROLES if name in roles]
            raise InputError(
                f"{table.where_names} is no header, and the columns do not look like user, "
                f"item, rating, time. Set {' and '.join(unset)} (and "
                f"data.rating_column and data.time_column) to positions from 0. {LISTS_HINT} "
                f"{MATRIX_HINT}"
            )
        found[role] = free.pop(0)
    if not is_too_wide:
        _detect_rating_and_time(table, free, roles, found)


def _free_columns(table: Table, found: dict[str, int]) -> list[int]:
    """The positions of the columns that hold something and have no role yet."""
    free = []
    for position, cells in enumerate(table.sample):
        if not any(cells) or position in found.values():
            continue
        # A data frame writes its index under an empty cell of the header.
        is_index = table.names and not table.names[position]
        if not is_index:
            free.append(position)
    return free


def _starts_with_ids(table: Table, free: list[int]) -> bool:
    """Whether the first of the free columns can be taken for ids."""
    if not free:
        return False
    # With no column to spare, the first must be ids, whatever it looks like.
    if len(free) <= len(ID_ROLES):
        return True
    cells = table.sample[free[0]]
    return not is_date(cells[0]) and not _are_row_numbers(cells)


def _are_row_numbers(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or 1, as the first column of many exports does."""
    if len(cells) < _FEWEST_ROW_NUMBERS:
        return False
    numbers = [str(number) for number in range(len(cells) + 1)]
    from_zero = numbers[:-1]
    from_one = numbers[1:]
    return cells in (from_zero, from_one)


def _detect_rating_and_time(
    table: Table, free: list[int], roles: list[str], found: dict[str, int]
) -> None:
    """Tell ratings from times by their size, since a file may have either or both."""
    values = [i for i in free if _half_or_more(is_value, table.sample[i])]
    times = [i for i in values if _half_or_more(is_time, table.sample[i])]
    small = [i for i in values if i not in times]
    if "rating" in roles and small:
        _refuse_spreadsheet_dates(table, small[0])
        found["rating"] = small[0]
    if "time" not in roles:
        return
    usual_position = _USUAL_ORDER.index("time")
    if times:
        found["time"] = _only_match(table, "time", times)
    elif usual_position in small and found.get("rating") != usual_position:
        found["time"] = usual_position


def _half_or_more(fits: Callable[[str], bool], cells: list[str]) -> bool:
    """Half is enough, so that a broken value is refused later and does not hide its column."""
    fitting = [cell for cell in cells if fits(cell)]
    return 2 * len(fitting) >= len(cells)


def _refuse_spreadsheet_dates(table: Table, position: int) -> None:
    if all(map(may_be_spreadsheet_date, table.sample[position])):
        raise InputError(
            f"{table.where_names} is no header, and column {position} may hold ratings or "
            f"spreadsheet dates. Set data.rating_column or data.time_column to {position}. "
            f"{LISTS_HINT}"
        )


def _only_match(table: Table, role: str, matches: list[int]) -> int:
    """The one position in `matches`. Several are refused, since choosing would be a guess."""
    if len(matches) == 1:
        return matches[0]
    message = (
        f"{table.where_names} has several columns that could be the {role}: "
        f"{_describe_all(table, matches)}. "
        f"Set data.{role}_column to one of the positions {matches}."
    )
    if table.names is None:
        message += f" {LISTS_HINT}"
    raise InputError(message)


def _notes_on(table: Table, columns: dict[str, int]) -> list[str]:
    """Tell the user which column has which role, and which columns have none."""
    parts = [f"{role} = {_describe(table, position)}" for role, position in columns.items()]
    parts += [f"no {role}" for role in ("rating", "time") if role not in columns]
    notes = [f"Columns: {', '.join(parts)}."]
    unused = [i for i in range(len(table.sample)) if i not in columns.values()]
    if unused:
        notes.append(f"Ignored: {_describe_all(table, unused)}.")
    return notes


def _describe(table: Table, position: int) -> str:
    """How a message refers to a column: by its name if it has one, and else by its position."""
    names = table.names
    if names and names[position] and has_names(names):
        return show(names[position])
    return f"column {position}"


def _describe_all(table: Table, positions: Sequence[int]) -> str:
    text = ", ".join(_describe(table, position) for position in positions[:_MOST_LISTED])
    if len(positions) > _MOST_LISTED:
        text += ", ..."
    return text
