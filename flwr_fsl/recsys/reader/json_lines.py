"""Reads JSON Lines, in which each line is an object and its keys are the columns."""

import json
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, repeat
from typing import Any, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.foreign import JSON_DOCUMENT
from flwr_fsl.recsys.reader.report import EMPTY, Report, show
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import ITEM, SAMPLE, USER, Batch, Table

_Object: TypeAlias = dict[str, Any]

# Floats stay as they were written, so that a rounded id shows as it does in CSV.
_DECODER = msgspec.json.Decoder(float_hook=str)
_LATE_KEYS = f"Ignored keys that none of the first {SAMPLE} lines has"


def open_json_lines(source: Source, report: Report) -> Table:
    """Open a file as a table whose columns are the keys that its first lines have."""
    sample = _sample(source.top)
    names = list(dict.fromkeys(chain.from_iterable(sample)))
    report.notes.append(f"The file is {source.encoding} JSON Lines.")
    return Table(
        names=names,
        sample=[[] for _ in names],
        batches=partial(_batches, source, names, sample, report),
        where_names="the JSON",
        peek=partial(_first_values, sample, names),
    )


def _first_values(sample: list[_Object], names: list[str], position: int) -> list[str]:
    values = [record.get(names[position]) for record in sample]
    return [str(value) for value in values if isinstance(value, str | int)]


def _sample(top: str) -> list[_Object]:
    """The objects on the first lines. A file that is one large JSON document is refused."""
    filled_lines = (text for text in top.split("\n") if text.strip())
    texts = list(islice(filled_lines, SAMPLE))
    sample = [record for record in map(_parse_object, texts) if record]
    values = chain.from_iterable(record.values() for record in sample)
    has_no_plain_value = all(isinstance(value, list | dict) for value in values)
    most_lines_are_no_object = 2 * len(sample) < len(texts)
    if has_no_plain_value or most_lines_are_no_object:
        raise InputError(f"the file is {JSON_DOCUMENT}.")
    return sample


def _batches(
    source: Source, names: list[str], sample: list[_Object], report: Report, columns: Sequence[int]
) -> Iterator[Batch]:
    keys = [names[position] for position in columns]
    holds_lists = [_holds_lists(sample, key, position) for position, key in enumerate(keys)]
    known_keys = set(names)
    first_line = 1
    for block in source.blocks():
        # A block ends in a line feed, after which `split` finds one empty text too many.
        texts = block.split("\n")[:-1]
        lines, cells = _read_lines(texts, first_line, keys, known_keys, report)
        first_line += len(texts)
        arrays = []
        for position, key in enumerate(keys):
            values = cells[position :: len(keys)]
            if holds_lists[position]:
                arrays.append(_list_array(values, key, lines, report))
            else:
                arrays.append(_text_array(values, key, lines, report))
        yield Batch(np.array(lines, np.int64), arrays)


def _holds_lists(sample: list[_Object], key: str, position: int) -> bool:
    """Whether a key is read as lists. `position` is its place among the columns of a batch."""
    if position == USER:
        return False
    with_list = [record for record in sample if isinstance(record.get(key), list)]
    if position == ITEM:
        return len(with_list) > 0
    return 2 * len(with_list) > len(sample)


def _read_lines(
    texts: list[str], first_line: int, keys: list[str], known_keys: set[str], report: Report
) -> tuple[list[int], list[Any]]:
    """The numbers of the lines that hold an object, and their values of `keys` in one flat list."""
    lines: list[int] = []
    cells: list[Any] = []
    for line, text in enumerate(texts, start=first_line):
        record = _parse_object(text)
        if record is not None:
            lines.append(line)
            cells += map(record.get, keys)
            if not known_keys.issuperset(record):
                report.mark(_LATE_KEYS, [line])
        elif text.strip():
            report.reject([line], f" ({show(text)}) is not a JSON object. Correct it.")
        else:
            report.mark(EMPTY, [line])
    return lines, cells


def _parse_object(text: str) -> _Object | None:
    """The object on a line, or None if the line holds anything else."""
    try:
        record = _DECODER.decode(text)
    except (ValueError, msgspec.DecodeError, RecursionError):
        # Python writes NaN, which JSON does not allow. Its own slower parser reads that as null.
        try:
            record = json.loads(text, parse_float=str, parse_constant=lambda _: None)
        except (ValueError, RecursionError):
            return None
    return record if isinstance(record, dict) else None


def _list_array(values: list[Any], key: str, lines: list[int], report: Report) -> pa.Array:
    """The values as lists of text. A value that is no list counts as a list of one."""
    lists = [value if isinstance(value, list) else [value] for value in values]
    lengths = [len(entries) for entries in lists]
    all_entries = list(chain.from_iterable(lists))
    line_of_each_entry = chain.from_iterable(map(repeat, lines, lengths))
    texts = _text_array(all_entries, key, line_of_each_entry, report)
    return pa.ListArray.from_arrays(np.cumsum([0, *lengths]), texts)


def _text_array(values: list[Any], key: str, lines: Iterable[int], report: Report) -> pa.Array:
    """The values as the text that a CSV file would hold. Objects and lists are rejected."""
    types = set(map(type, values))
    if list in types or dict in types:
        pairs = zip(lines, values, strict=True)
        nested = [line for line, value in pairs if isinstance(value, list | dict)]
        report.reject(
            nested, f": {show(key)} holds an object or a list. Write a plain value there."
        )
    texts = []
    for value in values:
        if isinstance(value, str):
            texts.append(value)
        elif isinstance(value, int):
            # JSON's true and false arrive as a kind of int, and become 1 and 0 here.
            texts.append(str(int(value)))
        else:
            texts.append("")
    return pc.ascii_trim_whitespace(pa.array(texts, pa.string()))
