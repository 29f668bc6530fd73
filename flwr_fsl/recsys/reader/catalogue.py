"""Reads a catalogue: item ids, one on each line, in a table's item column, or as a JSON array."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.cells import bare_name, best_named
from flwr_fsl.recsys.reader.delimiter import stated_delimiter
from flwr_fsl.recsys.reader.foreign import refuse_foreign
from flwr_fsl.recsys.reader.ids import IdCoder, is_missing, numbered
from flwr_fsl.recsys.reader.json_lines import open_json_lines
from flwr_fsl.recsys.reader.options import DELIMITERS, Options, delimiter_name
from flwr_fsl.recsys.reader.parquet import open_parquet
from flwr_fsl.recsys.reader.read import JSON_LINES, naming
from flwr_fsl.recsys.reader.records import Record, Records, sample_records
from flwr_fsl.recsys.reader.report import EMPTY, REPEATED_HEADER, Report, show
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import SAMPLE, Batch, Column, Table

# A header is looked for among so many first rows.
_HEADER_WITHIN = 20
# These names can only be a header's. A name such as "book" could also be an item's id.
_SURE_NAME = re.compile(r"([a-z]*id|sku|asin|isbn|item)s?")
_JSON_ARRAY = re.compile(r'\[\s*(["\d\]-]|$)')
# The ids of a list may all be numbers, or all single words, or anything but the word for a total.
_USUAL_FORMS = (
    re.compile(r"-?[\d.,]+([eE]\+?\d+)?"),
    re.compile(r"[^\s#]*"),
    re.compile(r"(?!(grand |sub)?totals?:?$).*", re.IGNORECASE | re.DOTALL),
)
# An id that is unlike all the others stands out only among at least so many.
_FEWEST_TO_STAND_OUT = 4


class Catalogue(NamedTuple):
    """The ids in the file's order, and sentences that tell the user how the file was read."""

    item_ids: list[str]
    notes: tuple[str, ...]


def read_catalogue(path: Path, **keys: Any) -> Catalogue:
    """Read the ids, spelled just as `read_interactions` spells them. `keys` are `Options`' fields.

    Raises:
        InputError: The file is missing, broken or ambiguous, or it has an id twice.
    """
    with naming(path):
        options = Options(**keys)
        report = Report()
        # With a layout set, a JSON array is not refused as a foreign format.
        source = Source(path, replace(options, layout="table"), report)
        batch = _read_ids(source, options, report)
        return _checked(batch, source, options, report)


def _read_ids(source: Source, options: Options, report: Report) -> Batch:
    if source.is_parquet:
        return _item_column(open_parquet(source, report), options, report)
    if JSON_LINES.match(source.start):
        return _item_column(open_json_lines(source, report), options, report)
    if _JSON_ARRAY.match(source.start):
        return _json_array(source, report)
    refuse_foreign(head=b"", start=source.start, layout=None)
    return _Text(source, options, report).read()


def _item_column(table: Table, options: Options, report: Report) -> Batch:
    names = table.names or []
    position = _position_among(names, options.item_column)
    if position is None:
        raise _no_item_column(names)
    report.notes.append(f"The ids are in the column {show(names[position])}.")
    batches = list(table.batches([position]))
    if not batches:
        raise InputError("the file has no rows.")
    ids = pa.concat_arrays([batch.arrays[0] for batch in batches])
    if pa.types.is_nested(ids.type):
        raise InputError(f"the column {show(names[position])} holds lists. Give each id a row.")
    return Batch(np.concatenate([batch.lines for batch in batches]), [ids])


def _json_array(source: Source, report: Report) -> Batch:
    try:
        values = msgspec.json.decode("".join(source.blocks()), type=list[str | int])
    except msgspec.DecodeError as error:
        raise InputError(
            f"the file is not a JSON array of texts or whole numbers ({error}). Correct it."
        ) from None
    report.unit = "element"
    ids = pa.array([str(value).strip() for value in values], pa.string())
    return Batch(np.arange(1, len(values) + 1), [ids])


def _position_among(names: list[str], choice: str | int | None) -> int | None:
    """The position of the column that data.item_column names, or else whose name fits best."""
    bare_names = [bare_name(name) for name in names]
    if str(choice).isdecimal():
        return int(str(choice)) if int(str(choice)) < len(names) else None
    if choice is not None:
        matches = [i for i, name in enumerate(bare_names) if name == bare_name(str(choice))]
    else:
        matches = best_named("item", names)
        plain_ids = [i for i, name in enumerate(bare_names) if name in ("id", "ids")]
        # In a table of items, "id" beats "title", though not "item_id".
        if plain_ids and not any(_SURE_NAME.fullmatch(bare_names[i]) for i in matches):
            matches = plain_ids
    if len(matches) > 1:
        rivals = " and ".join(show(names[i]) for i in matches)
        raise InputError(f"{rivals} could each hold the ids. Set data.item_column to a position.")
    return matches[0] if matches else None


def _no_item_column(names: list[str]) -> InputError:
    listed = ", ".join(show(name) for name in names[:_HEADER_WITHIN])
    return InputError(
        f"no item column is found among {listed}. Set data.item_column to a name, or to a position "
        "from 0. If ids hold the delimiter, put them in double quotes."
    )


class _Text:
    """Delimited text, which may have only one column, and may lack a header."""

    def __init__(self, source: Source, options: Options, report: Report) -> None:
        self._source = source
        self._options = options
        self._report = report
        self._delimiter = stated_delimiter(source.top, options.delimiter) or self._find_delimiter()
        sample = sample_records(source.top, self._delimiter, SAMPLE)
        self._sample = [record for record in sample if not _declares_delimiter(record)]
        if not self._sample:
            raise InputError("the file has no ids.")

    def read(self) -> Batch:
        header = self._find_header()
        first = header or self._sample[0]
        position = self._find_position(first.fields, is_header=header is not None)
        width = max(_filled_width(first.fields), position + 1)
        if header:
            self._report.notes.append(
                f"The ids are under {show(header.fields[position])}, on line {header.line}."
            )

        lines = []
        ids = []
        for line, fields in islice(self._rows_from(first.line), 1 if header else 0, None):
            if not any(fields):
                self._report.mark(EMPTY, [line])
            elif header and fields == header.fields:
                self._report.mark(REPEATED_HEADER, [line])
            elif len(fields) < width or _filled_width(fields) > width:
                self._report.reject([line], self._wrong_width(first.line))
            else:
                lines.append(line)
                ids.append(fields[position])
        if self._options.header is None:
            _refuse_title_or_total(ids, lines)
        return Batch(np.array(lines, np.int64), [pa.array(ids, pa.string())])

    def _find_delimiter(self) -> str:
        """The delimiter that splits the most rows. A space is never one, since ids may have it."""

        def rows_split_by(delimiter: str) -> int:
            records = sample_records(self._source.top, delimiter, SAMPLE)
            return len([record for record in records if len(record.fields) > 1])

        votes = {each: rows_split_by(each) for each in DELIMITERS.values() if each != " "}
        best = max(votes, key=lambda delimiter: votes[delimiter])
        return best if votes[best] else ","

    def _find_header(self) -> Record | None:
        """The row that names the item column. Any rows above it are a title."""
        options = self._options
        if options.header is False:
            return None
        by_name = None if str(options.item_column).isdecimal() else options.item_column
        for record in self._sample[:_HEADER_WITHIN]:
            position = _position_among(record.fields, by_name)
            if position is None:
                continue
            name = record.fields[position]
            is_first = record is self._sample[0]
            is_sure = by_name is not None or _SURE_NAME.fullmatch(bare_name(name))
            heads_a_table = is_first and len([field for field in record.fields if field]) > 1
            if is_sure or heads_a_table:
                return record
            if is_first and options.header is None:
                raise InputError(
                    f"{show(name)} on line {record.line} may be a header or an id. Set "
                    "data.header to true or false."
                )
        return self._sample[0] if options.header else None

    def _find_position(self, first_row: list[str], is_header: bool) -> int:
        choice = self._options.item_column
        position = None
        if is_header or str(choice).isdecimal():
            position = _position_among(first_row, choice)
        filled = [index for index, field in enumerate(first_row) if field]
        if position is None and choice is None and len(filled) == 1:
            position = filled[0]
        if position is None:
            raise _no_item_column(first_row)
        return position

    def _rows_from(self, first_line: int) -> Iterator[tuple[int, list[str]]]:
        records = Records(self._source, self._delimiter, first_line, self._report)
        for line, fields in chain.from_iterable(map(records.split, records.blocks)):
            yield line, [field.strip() for field in fields]

    def _wrong_width(self, first_line: int) -> str:
        return (
            f" does not have the columns of line {first_line}. If an id holds the delimiter "
            f"({delimiter_name(self._delimiter)}), put it in double quotes. Remove any title."
        )


def _declares_delimiter(record: Record) -> bool:
    return record.line == 1 and record.fields[0].lower().startswith("sep=")


def _filled_width(fields: list[str]) -> int:
    """The number of fields, without the empty ones that a spreadsheet adds at the end."""
    return max((index + 1 for index, field in enumerate(fields) if field), default=0)


def _refuse_title_or_total(ids: list[str], lines: list[int]) -> None:
    """Refuse a few lines at either end of the list that lack a form which all the others have."""
    for usual_form in _USUAL_FORMS:
        odd = [index for index, text in enumerate(ids) if not usual_form.fullmatch(text)]
        stand_out = 0 < _FEWEST_TO_STAND_OUT * len(odd) <= len(ids)
        if not stand_out:
            continue
        last_of_title = next((place for place, index in enumerate(odd) if index != place), len(odd))
        footer = odd[last_of_title:]
        if not footer or footer[0] == len(ids) - len(footer):
            raise InputError(
                f"{show(ids[odd[0]])} on line {lines[odd[0]]} is unlike the other ids. If it is a "
                "title or a total, remove it. Otherwise set data.header to true or false, by "
                "whether the file has a header."
            )


def _checked(batch: Batch, source: Source, options: Options, report: Report) -> Catalogue:
    lines = batch.lines.astype(np.int32)
    if not len(lines):
        report.settle(lines, skip=False)
        raise InputError("the file has no ids.")
    coder = IdCoder("item", report)
    coder.append(batch.arrays[0], lines)
    ids = coder.finish(lines, source.guessed_encoding)
    ids.reject(is_missing(ids), "stands for a missing value. Remove it")
    ids.reject(ids.matches(r"^[-=_+]{3,}$|^```"), "is a ruled line or a code fence. Remove it")
    ids.reject(ids.matches(r"[\x00-\x08\x0b-\x1f]"), "holds a control character. Remove that")
    _reject_repeats(ids)
    keep = report.settle(lines, skip=options.skip_bad_lines)
    _, item_ids = numbered(ids, keep)
    report.notes.append(f"The catalogue has {len(item_ids):,} items.")
    return Catalogue(item_ids, tuple(report.notes))


def _reject_repeats(ids: Column) -> None:
    assert ids.codes is not None
    _, first_rows = np.unique(ids.codes, return_index=True)
    repeats = np.setdiff1d(np.arange(len(ids.codes)), first_rows)
    if not repeats.size:
        return
    code = ids.codes[repeats[0]]
    earlier = f"{ids.report.unit} {ids.lines[first_rows[code]]}"
    ids.report.reject(
        ids.lines[repeats].tolist(),
        f" repeats the id {show(ids.values[code].as_py())} of {earlier}. A catalogue has each item "
        "once, and no interactions.",
    )
