"""Writes the content of small files, and restates what was read from them."""

import io
import json
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq


def parquet(columns):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink, row_group_size=2)
    return sink.getvalue().to_pybytes()


def json_lines(columns):
    rows = zip(*columns.values(), strict=True)
    return "".join(json.dumps(dict(zip(columns, row, strict=True))) + "\n" for row in rows)


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(sink := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return sink.getvalue()


def pairs(data):
    codes = zip(data.users, data.items, strict=True)
    return [(data.user_ids[user], data.item_ids[item]) for user, item in codes]


def notes(data):
    return " ".join(data.notes)
