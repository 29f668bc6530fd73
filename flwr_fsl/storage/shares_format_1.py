"""Reads a store of format 1, and moves its records into a log.

That format has an SQL row for each record. The last write's are in the table `staged`, and once
that write is committed they stand in front of those in the table `shares`.
"""

import sqlite3
import zlib
from itertools import groupby

import numpy as np

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.storage import share_records
from flwr_fsl.storage.share_log import ShareLog
from flwr_fsl.storage.share_records import ROW, WORD, Records

# Any message that ends in its own CRC-32 has this CRC-32.
_CRC_RESIDUE = 0x2144DF1C
_RECORDS_AT_ONCE = 2**13

# A record that is missing or has the wrong size is read as zeros, which fail their checksum.
# The LIMIT stops SQLite from merging the two queries, which would look each record up repeatedly.
_READ = """
    SELECT group_concat(hex(iif(typeof(record) = 'blob' AND length(record) = :size,
                                record, zeroblob(:size))), '')
    FROM (SELECT coalesce((SELECT record FROM staged WHERE :committed AND row = value),
                          (SELECT record FROM shares WHERE row = value)) AS record
          FROM json_each(:rows) LIMIT -1 OFFSET 0)
"""
# What cannot be a record is left behind. Its row is then missing, and is repaired like any other.
_MOVABLE = """
    SELECT row, record FROM {table}
    WHERE typeof(record) = 'blob' AND length(record) >= :shortest AND length(record) % :word = 0
    ORDER BY row
"""


def is_format_1(connection: sqlite3.Connection) -> bool:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    return bool(version == 1)


def read(connection: sqlite3.Connection, rows: Rows, words: int, *, committed: bool) -> Records:
    """The records of these rows, unchecked. `committed` says whether the staged ones count."""
    records = np.empty((len(rows), words), WORD)
    for span in share_records.spans(len(rows), words):
        values = {
            "size": words * WORD.itemsize,
            "rows": share_records.as_json(rows[span]),
            "committed": committed,
        }
        (hexadecimal,) = connection.execute(_READ, values).fetchone()
        records[span] = share_records.from_hexadecimal(hexadecimal, words)
    return records


def is_sound(connection: sqlite3.Connection) -> bool:
    """Whether every record passes its checksum."""
    found = connection.execute("SELECT record FROM shares UNION ALL SELECT record FROM staged")
    return all(
        isinstance(record, bytes) and zlib.crc32(record) == _CRC_RESIDUE for (record,) in found
    )


def copy(connection: sqlite3.Connection, table: str, log: ShareLog) -> None:
    """Append the records of the table `shares` or `staged` to a log, as they are."""
    limits = {"shortest": share_records.words_for(planes=1) * WORD.itemsize, "word": WORD.itemsize}
    movable = connection.execute(_MOVABLE.format(table=table), limits)
    while found := movable.fetchmany(_RECORDS_AT_ONCE):
        for size, of_one_size in groupby(found, key=lambda pair: len(pair[1])):
            rows, blobs = zip(*of_one_size, strict=True)
            records = np.frombuffer(b"".join(blobs), WORD).reshape(-1, size // WORD.itemsize)
            in_place = records[records[:, ROW] == np.array(rows)]
            log.append(in_place[:, ROW], in_place)
