"""Reads JSON Lines, in which each line is an object and its keys are the columns."""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.foreign import JSON_DOCUMENT
from flwr_fsl.recsys.reader.report import EMPTY, Report, show
from flwr_fsl.recsys.reader.source import Source
from flwr_fsl.recsys.reader.table import SAMPLE, Batch, Table

# Floats stay as they were written, so that a rounded id shows as it does in CSV.
_DECODER = msgspec.json.Decoder(float_hook=str)
_LATE_KEYS = f"Ignored keys that none of the first {SAMPLE} lines has"


def open_json_lines(source: Source, report: Report) -> Table:
    top = list(islice(filter(str.strip, source.top.split("\n")), SAMPLE))
    sample = [record for record in map(_record, top) if record]
    nested = all(isinstance(v, list | dict) for record in sample for v in record.values())
    if nested or 2 * len(sample) < len(top):
        raise InputError(f"the file is {JSON_DOCUMENT}.")
    names = list(dict.fromkeys(key for record in sample for key in record))
    report.notes.append(f"The file is {source.encoding} JSON Lines.")

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        keys = [names[i] for i in columns]
        # The user is never a list. Another key is one if it is a list in most of the sample.
        share = [sum(isinstance(r.get(key), list) for r in sample) / len(sample) for key in keys]
        listed = [False, share[1] > 0, *(part > 0.5 for part in share[2:])]
        line, known = 0, set(names)
        for block in source.blocks():
            lines: list[int] = []
            cells: list[Any] = []
            for text in block.split("\n")[:-1]:
                line += 1
                if (record := _record(text)) is not None:
                    lines.append(line)
                    cells += map(record.get, keys)
                    if not known.issuperset(record):
                        report.mark(_LATE_KEYS, [line])
                elif text.strip():
                    report.reject([line], f" ({show(text)}) is not a JSON object. Correct it.")
                else:
                    report.mark(EMPTY, [line])
            arrays = [
                _array(cells[i :: len(keys)], listed[i], key, lines, report)
                for i, key in enumerate(keys)
            ]
            yield np.array(lines, np.int64), arrays

    return Table(names, [[] for _ in names], batches, "the JSON")


def _record(text: str) -> dict[str, Any] | None:
    try:
        record = _DECODER.decode(text)
    except (ValueError, msgspec.DecodeError, RecursionError):
        try:  # Python writes NaN, which JSON does not allow.
            record = json.loads(text, parse_float=str, parse_constant=lambda _: None)
        except (ValueError, RecursionError):
            return None
    return record if isinstance(record, dict) else None


def _array(values: list[Any], listed: bool, key: str, lines: list[int], report: Report) -> pa.Array:
    """The text that a CSV file would hold, or lists of it."""
    if listed:
        rows = [value if isinstance(value, list) else [value] for value in values]
        owners = [line for line, row in zip(lines, rows, strict=True) for _ in row]
        flat = _array([value for row in rows for value in row], False, key, owners, report)
        return pa.ListArray.from_arrays(np.cumsum([0, *map(len, rows)]), flat)
    if {list, dict} & set(map(type, values)):
        bad = [line for line, v in zip(lines, values, strict=True) if isinstance(v, list | dict)]
        report.reject(bad, f": {show(key)} holds an object or a list. Write a plain value there.")
    texts = [v if isinstance(v, str) else str(int(v)) if isinstance(v, int) else "" for v in values]
    return pc.ascii_trim_whitespace(pa.array(texts, pa.string()))
