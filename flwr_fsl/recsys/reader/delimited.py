"""Reads delimited text block by block, keeping the line that each row came from."""

from array import array as compact
from collections.abc import Iterator, MutableSequence, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.columns import Choices
from flwr_fsl.recsys.reader.layout import Layout, delimiter_name, find_layout
from flwr_fsl.recsys.reader.records import Records, long_fields, single
from flwr_fsl.recsys.reader.source import GUESSED, Source
from flwr_fsl.recsys.reader.table import LISTS_HINT, Batch, Table, show, show_lines


def open_delimited(
    source: Source,
    choices: Choices,
    delimiter: str | None,
    encoding: str,
    guessed: bool,
    header: bool | None,
    notes: list[str],
) -> Table:
    with long_fields():
        layout = find_layout(next(source.blocks(encoding), ""), delimiter, header, choices)
    name = delimiter_name(layout.delimiter)
    top = f"a header on line {layout.header[0]}" if layout.header else "no header"
    notes.append(f"The file is {encoding} text with the delimiter {name!r} and {top}.")
    if guessed:
        notes.append(GUESSED.format(encoding))
    if layout.titles:
        first = show(layout.delimiter.join(filter(None, layout.titles[0][1])))
        notes.append(f"Skipped the title {first}: {show_lines([n for n, _ in layout.titles])}.")
    return Table(
        names=layout.header[1][: layout.width] if layout.header else None,
        sample=[[r[i] for _, r in layout.rows if i < len(r)] for i in range(layout.width)],
        batches=partial(_batches, source, encoding, layout, notes),
        where_names=f"line {(layout.header or layout.rows[0])[0]}",
        delimiter=layout.delimiter,
        guessed_encoding=encoding if guessed else None,
    )


def _batches(
    source: Source, encoding: str, layout: Layout, notes: list[str], columns: Sequence[int]
) -> Iterator[Batch]:
    char = single("", layout.delimiter)[1]
    blocks = (single(block, layout.delimiter)[0] for block in source.blocks(encoding))
    line = layout.rows[0][0]
    empty = compact("q")  # Double-spaced files have millions.
    repeats: list[int] = []
    spanning: list[int] = []
    for index, block in enumerate(blocks):
        if index == 0:
            block = block.split("\n", line - 1)[-1]
        data = block.encode()
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        filled = np.diff(ends, prepend=-1) > 1
        arrays = _regular(data, char, layout.width, columns)
        # With a row for each filled line, no quote ran on and the line numbers are known.
        if arrays is not None and len(arrays[0]) == filled.sum():
            lines = line + np.flatnonzero(filled)
            empty.extend((line + np.flatnonzero(~filled)).tolist())
            line += len(filled)
        else:
            records = Records(block, blocks, char, line)
            with long_fields():
                lines, arrays = _irregular(records, layout, columns, empty)
            line = records.line
            spanning += records.spanning
        arrays = [pc.ascii_trim_whitespace(array) for array in arrays]
        if layout.header:
            user, item = (pc.equal(arrays[i], layout.header[1][columns[i]]) for i in (0, 1))
            again = pc.and_(user, item).to_numpy(zero_copy_only=False)
            if again.any():
                repeats += lines[again].tolist()
                lines, arrays = lines[~again], [array.filter(~again) for array in arrays]
        yield lines, arrays
    for found, what in (
        (empty, "Skipped empty rows"),
        (repeats, "Skipped repeats of the header"),
        (spanning, "Read quoted fields that run over several lines, from"),
    ):
        if found:
            notes.append(f"{what}: {show_lines(found)}.")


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
    records: Records, layout: Layout, columns: Sequence[int], empty: MutableSequence[int]
) -> Batch:
    """Go through a block row by row, as Arrow does not say on which line a row started."""
    lines: list[int] = []
    cells: list[str] = []  # Flat, since millions of live lists would keep the collector busy.
    width = layout.width
    for line, fields in records:
        if not "".join(fields).strip():
            empty.append(line)
        elif len(fields) == width or (len(fields) > width and not "".join(fields[width:]).strip()):
            lines.append(line)
            cells += fields[:width]
        else:
            raise InputError(
                f"line {line} ({show(layout.delimiter.join(fields))}) has {len(fields)} "
                f"field{'s' * (len(fields) > 1)} where the table has {width}. Repair or remove "
                "the line, quote values that hold the delimiter, or set data.delimiter."
                # A header that names more than a user and an item rules lists out.
                + f" {LISTS_HINT}"
                * (layout.header is None or width <= 2)
            )
    return np.array(lines, np.int64), [pa.array(cells[i::width], pa.string()) for i in columns]
