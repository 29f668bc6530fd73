"""Reads delimited text block by block, keeping the line that each row came from."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.columns import Choices
from flwr_fsl.recsys.reader.layout import DELIMITERS, Layout, find_layout
from flwr_fsl.recsys.reader.records import Records, single
from flwr_fsl.recsys.reader.source import MAX_LINE, Source
from flwr_fsl.recsys.reader.table import Batch, Table, show


def open_delimited(
    source: Source,
    choices: Choices,
    delimiter: str | None,
    encoding: str | None,
    header: bool | None,
    notes: list[str],
) -> Table:
    encoding, guessed = source.encoding(encoding)
    with _long_fields():
        layout = find_layout(next(source.blocks(encoding), ""), delimiter, header, choices)
    name = next((n for n, d in DELIMITERS.items() if d == layout.delimiter), layout.delimiter)
    top = f"a header on line {layout.header[0]}" if layout.header else "no header"
    notes.append(f"The file is {encoding} text with the delimiter {name!r} and {top}.")
    if guessed:
        notes.append(
            f"The file is not UTF-8, and {encoding} is a guess. Another code page would change "
            "only how ids are spelled: set data.encoding if they look wrong."
        )
    if layout.titles:
        first = show(layout.delimiter.join(filter(None, layout.titles[0][1])))
        notes.append(f"Skipped the title {first}: {_lines([n for n, _ in layout.titles])}.")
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
    empty: list[int] = []
    repeats: list[int] = []
    spanning: list[int] = []
    for index, block in enumerate(blocks):
        if index == 0:
            block = block.split("\n", line - 1)[-1]
        if (arrays := _regular(block, char, layout.width, columns)) is not None:
            lines = np.arange(line, line + len(arrays[0]), dtype=np.int64)
            line += len(lines)
        else:
            records = Records(block, blocks, char, line)
            with _long_fields():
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
            notes.append(f"{what}: {_lines(found)}.")


def _regular(block: str, char: str, width: int, columns: Sequence[int]) -> list[pa.Array] | None:
    """Parse a block in which each line is one full row. Return None for any other block."""
    last = block[block.rfind("\n", 0, -1) + 1 :]
    # Arrow takes a quote after a space as text, and overlooks one left open on the last line.
    if '"' in block and (f'{char} "' in block or '\n "' in f"\n{block}" or last.count('"') % 2):
        return None
    if char == " " and ("  " in block or "\n " in f"\n{block}"):
        return None
    names = [str(i) for i in range(width + _trailing(last, char, width))]
    wanted = [names[i] for i in columns] + names[width:]
    data = block.encode()
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=char, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
            ),
        )
    except pa.ArrowInvalid:
        return None
    arrays = [column.combine_chunks() for column in table.columns]
    if (
        table.num_rows != block.count("\n")
        or pc.any(pc.equal(pc.utf8_trim_whitespace(arrays[0]), "")).as_py()
        or any(pc.any(pc.not_equal(extra, "")).as_py() for extra in arrays[len(columns) :])
    ):
        return None
    return arrays[: len(columns)]


def _trailing(line: str, char: str, width: int) -> int:
    """How many empty columns follow the table in this line."""
    return max(0, min(line.count(char) + 1 - width, len(line) - 1 - len(line.rstrip(char + "\n"))))


def _irregular(records: Records, layout: Layout, columns: Sequence[int], empty: list[int]) -> Batch:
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
            )
    return np.array(lines, np.int64), [pa.array(cells[i::width], pa.string()) for i in columns]


@contextmanager
def _long_fields() -> Iterator[None]:
    """Lift the csv module's limit, which is global and below the length of some reviews."""
    before = csv.field_size_limit(2 * MAX_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _lines(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
    return f"line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"
