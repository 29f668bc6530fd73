"""Reaches into a store's file from outside, by what `storage/share_log.py` says of its format."""

import sqlite3
from contextlib import closing

import msgspec
import numpy as np

CHECKSUM_BYTES = 4
PAGE_IDS = 2**16


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def raise_chunk_number(path, number):
    """Set one bit of the key under which SQLite has a short listing, and so put it out of order."""
    ((listing,),) = sql(path, "SELECT listing FROM chunks WHERE number = ?", number)
    data = bytearray(path.read_bytes())
    # The key is followed by the length of the row's header, and by the types of its two columns.
    place = data.index(listing) - 4
    assert data[place] == number
    data[place] |= 0x40
    path.write_bytes(data)


def _find(path, row):
    """The id and the contents of the page with a row's newest record, and that record's span."""
    for number, stored in sql(path, "SELECT number, listing FROM chunks ORDER BY number DESC"):
        listing = msgspec.msgpack.decode(stored[CHECKSUM_BYTES:])
        rows = np.frombuffer(listing["packed_rows"], "<u4").tolist()
        if row not in rows:
            continue
        size = 4 * listing["words"]
        start = rows.index(row) * size
        for id, page in sql(path, f"SELECT * FROM pages WHERE id / {PAGE_IDS} = ?", number):
            if start < len(page):
                return id, page, slice(start, start + size)
            start -= len(page)
    raise AssertionError(f"the store has no row {row}")


def record_of(path, row):
    _, page, span = _find(path, row)
    return page[span]


def change_record(path, row, change):
    id, page, span = _find(path, row)
    changed = page[: span.start] + change(page[span]) + page[span.stop :]
    sql(path, "UPDATE pages SET records = ? WHERE id = ?", changed, id)
