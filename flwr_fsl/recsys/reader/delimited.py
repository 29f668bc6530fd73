"""Reads delimited text block by block, keeping the line that each row came from."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from flwr_fsl.recsys.reader.columns import has_names
from flwr_fsl.recsys.reader.layout import Layout, find_layout
from flwr_fsl.recsys.reader.options import Options
from flwr_fsl.recsys.reader.records import Record, Records, transposed
from flwr_fsl.recsys.reader.report import EMPTY, REPEATED_HEADER, Report, show
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import LISTS_HINT, Batch, Table


def open_delimited(source: Source, options: Options, report: Report) -> Table:
    layout = find_layout(source.top, options, report.notes)
    report.notes += layout.notes(source.encoding)
    return Table(
        names=layout.header[1][: layout.width] if layout.header else None,
        sample=transposed(layout.rows, layout.width),
        batches=partial(_batches, source, layout, report),
        where_names=f"line {(layout.header or layout.rows[0])[0]}",
        delimiter=layout.delimiter,
    )


def _batches(
    source: Source, layout: Layout, report: Report, columns: Sequence[int]
) -> Iterator[Batch]:
    records = Records(source, layout.delimiter, layout.rows[0][0], report)
    for block in records.blocks:
        data = block.encode()
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        filled = np.diff(ends, prepend=-1) > 1
        arrays = _regular(data, records.char, layout.width, columns)
        # With a row for each filled line, no quote ran on and the line numbers are known.
        if arrays is not None and len(arrays[0]) == filled.sum():
            lines = records.line + np.flatnonzero(filled)
            report.mark(EMPTY, (records.line + np.flatnonzero(~filled)).tolist())
            records.line += len(filled)
        else:
            lines, arrays = _irregular(records.split(block), layout, columns, report)
        arrays = [pc.ascii_trim_whitespace(array) for array in arrays]
        # A row that equals a header of numbers is data.
        if layout.header and has_names(layout.header[1]):
            user, item = (pc.equal(arrays[i], layout.header[1][columns[i]]) for i in (0, 1))
            again = pc.and_(user, item).to_numpy(zero_copy_only=False)
            if again.any():
                report.mark(REPEATED_HEADER, lines[again].tolist())
                lines, arrays = lines[~again], [array.filter(~again) for array in arrays]
        yield lines, arrays


def _regular(data: bytes, char: str, width: int, columns: Sequence[int]) -> list[pa.Array] | None:
    """Parse a block of full rows with Arrow. Return None if any row needs a closer look."""
    last = data.rstrip(b"\n").rpartition(b"\n")[2].decode()
    # Arrow keeps the spaces that start a field, and with them takes a quote as text.
    padding = b" " if char == " " else b' "' if b'"' in data else None
    if padding and (char.encode() + padding in data or b"\n" + padding in b"\n" + data):
        return None
    if last.count('"') % 2:  # Arrow overlooks a quote that is left open on the last line.
        return None
    trailing = min(last.count(char) + 1 - width, len(last) - len(last.rstrip(char)))
    names = [str(i) for i in range(width + max(0, trailing))]
    wanted = [names[i] for i in columns] + names[width:]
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
    if pc.any(pc.equal(pc.utf8_trim_whitespace(arrays[0]), "")).as_py() or any(
        pc.any(pc.not_equal(extra, "")).as_py() for extra in arrays[len(columns) :]
    ):
        return None
    return arrays[: len(columns)]


def _irregular(
    records: Iterator[Record], layout: Layout, columns: Sequence[int], report: Report
) -> Batch:
    """Go through a block row by row, as Arrow does not say on which line a row started."""
    lines: list[int] = []
    cells: list[str] = []  # Flat, since millions of live lists would keep the collector busy.
    width = layout.width
    for line, fields in records:
        if not "".join(fields).strip():
            report.mark(EMPTY, [line])
        elif len(fields) == width or (len(fields) > width and not "".join(fields[width:]).strip()):
            lines.append(line)
            cells += fields[:width]
        else:
            report.reject(
                [line],
                f" ({show(layout.delimiter.join(fields))}) has {len(fields)} "
                f"field{'s' * (len(fields) > 1)} where the table has {width}. Repair or remove "
                "the line, quote values that hold the delimiter, or set data.delimiter."
                # A header that names more than a user and an item rules lists out.
                + f" {LISTS_HINT}"
                * (layout.header is None or width <= 2),
            )
    return np.array(lines, np.int64), [pa.array(cells[i::width], pa.string()) for i in columns]
