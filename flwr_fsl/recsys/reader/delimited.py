"""Reads delimited text block by block, keeping the line that each row came from."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from flwr_fsl.recsys.reader.cells import has_names
from flwr_fsl.recsys.reader.layout import Layout, find_layout
from flwr_fsl.recsys.reader.options import ID_ROLES, Options, delimiter_name
from flwr_fsl.recsys.reader.records import Records, transposed
from flwr_fsl.recsys.reader.report import EMPTY, REPEATED_HEADER, Report, plural, show
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import LISTS_HINT, Batch, Table


def open_delimited(source: Source, options: Options, report: Report) -> Table:
    layout = find_layout(source.top, options, report.notes)
    report.notes += layout.notes(source.encoding)
    if layout.header:
        names = layout.header.fields[: layout.width]
        first_line = layout.header.line
    else:
        names = None
        first_line = layout.rows[0].line
    return Table(
        names=names,
        sample=transposed(layout.rows, layout.width),
        batches=partial(_batches, source, layout, report),
        where_names=f"line {first_line}",
        delimiter=layout.delimiter,
    )


def _batches(
    source: Source, layout: Layout, report: Report, columns: Sequence[int]
) -> Iterator[Batch]:
    """Read each block quickly with Arrow if it is regular, and otherwise row by row."""
    records = Records(source, layout.delimiter, layout.rows[0].line, report)
    for block in records.blocks:
        batch = _read_regular(block, records, layout.width, columns, report)
        if batch is None:
            batch = _read_row_by_row(block, records, layout, columns, report)
        trimmed = [pc.ascii_trim_whitespace(array) for array in batch.arrays]
        batch = Batch(batch.lines, trimmed)
        # If the header holds only numbers, a row that equals it is data.
        if layout.header and has_names(layout.header.fields):
            names = [layout.header.fields[position] for position in columns]
            batch = _without_repeated_headers(batch, names, report)
        yield batch


def _without_repeated_headers(batch: Batch, names: list[str], report: Report) -> Batch:
    """Drop the rows whose user and item are the columns' names, as joined files have them."""
    users, items, *_ = batch.arrays
    user_name, item_name, *_ = names
    both_are_names = pc.and_(pc.equal(users, user_name), pc.equal(items, item_name))
    is_header = both_are_names.to_numpy(zero_copy_only=False)
    if not is_header.any():
        return batch
    report.mark(REPEATED_HEADER, batch.lines[is_header].tolist())
    return Batch(batch.lines[~is_header], [array.filter(~is_header) for array in batch.arrays])


def _read_regular(
    block: str, records: Records, width: int, columns: Sequence[int], report: Report
) -> Batch | None:
    """Read a block in which each line is empty or one full row. Returns None for any other."""
    data = block.encode()
    arrays = _parse_with_arrow(data, records.char, width, columns)
    if arrays is None:
        return None
    line_ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    line_lengths = np.diff(line_ends, prepend=-1) - 1
    is_filled = line_lengths > 0
    # Fewer rows than filled lines mean that a quoted field runs over several lines, and then the
    # rows' line numbers are unknown.
    if len(arrays[0]) != np.count_nonzero(is_filled):
        return None
    lines = records.line + np.flatnonzero(is_filled)
    empty_lines = records.line + np.flatnonzero(~is_filled)
    report.mark(EMPTY, empty_lines.tolist())
    records.line += len(line_ends)
    return Batch(lines, arrays)


def _parse_with_arrow(
    data: bytes, char: str, width: int, columns: Sequence[int]
) -> list[pa.Array] | None:
    """The wanted columns of a block, or None if any row needs a closer look."""
    last_line = data.rstrip(b"\n").rpartition(b"\n")[-1].decode()
    # Arrow overlooks a quote that is left open on the last line.
    ends_in_open_quote = last_line.count('"') % 2 == 1
    if ends_in_open_quote or _has_padding_that_misleads_arrow(data, char):
        return None

    # Arrow must be told of the empty columns that spreadsheets leave on the right.
    surplus_fields = last_line.count(char) + 1 - width
    final_delimiters = len(last_line) - len(last_line.rstrip(char))
    spare_columns = max(0, min(surplus_fields, final_delimiters))
    names = [str(position) for position in range(width + spare_columns)]
    wanted = [names[position] for position in columns] + names[width:]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
            arrow_csv.ParseOptions(delimiter=char, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
            ),
        )
    except pa.ArrowInvalid:
        return None

    arrays = [column.combine_chunks() for column in table.columns]
    # A row without a user may be all empty, and such a row is skipped and not refused.
    lacks_user = pc.equal(pc.utf8_trim_whitespace(arrays[0]), "")
    if pc.any(lacks_user).as_py():
        return None
    for spare in arrays[len(columns) :]:
        if pc.any(pc.not_equal(spare, "")).as_py():
            return None
    return arrays[: len(columns)]


def _has_padding_that_misleads_arrow(data: bytes, char: str) -> bool:
    """Whether a field starts with a space that Arrow would not skip as the csv module does.

    Arrow takes a quote after such a space as text. Where spaces are the delimiter, it takes each
    further space as the start of another field.
    """
    if char == " ":
        padding = b" "
    elif b'"' in data:
        padding = b' "'
    else:
        return False
    return data.startswith(padding) or char.encode() + padding in data or b"\n" + padding in data


def _read_row_by_row(
    block: str, records: Records, layout: Layout, columns: Sequence[int], report: Report
) -> Batch:
    """Read a block with the csv module, which is slow but tells on which line a row starts."""
    width = layout.width
    lines: list[int] = []
    # All cells go into one flat list, as millions of lists would keep the garbage collector busy.
    cells: list[str] = []
    for line, fields in records.split(block):
        if not "".join(fields).strip():
            report.mark(EMPTY, [line])
        elif len(fields) == width or _has_only_empty_surplus(fields, width):
            lines.append(line)
            cells += fields[:width]
        else:
            report.reject([line], _wrong_width(fields, layout))
    arrays = [pa.array(cells[position::width], pa.string()) for position in columns]
    return Batch(np.array(lines, np.int64), arrays)


def _has_only_empty_surplus(fields: list[str], width: int) -> bool:
    return len(fields) > width and not "".join(fields[width:]).strip()


def _wrong_width(fields: list[str], layout: Layout) -> str:
    """What a message says, after the line's number, of a row with too few or too many fields."""
    # Quotes can only make a line's fields fewer.
    quoting = ", quote values that hold the delimiter," if len(fields) > layout.width else ","
    cause = (
        f" ({show(layout.delimiter.join(fields))}) has {len(fields)} "
        f"{plural('field', len(fields))} where the table has {layout.width}. Repair or remove "
        f"the line{quoting} or set data.delimiter if it is not {delimiter_name(layout.delimiter)}."
    )
    # The file cannot be lists by user if its header names more than a user and an item.
    if layout.header is None or layout.width <= len(ID_ROLES):
        cause += f" {LISTS_HINT}"
    return cause
