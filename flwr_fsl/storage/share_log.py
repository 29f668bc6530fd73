"""A log of records in two SQLite tables. A write is appended, however scattered its rows are.

The log is a series of numbered *chunks*. Each has up to a megabyte of records of one size. The
table `chunks` lists each one's rows, and the table `pages` has its records, as many together as
fit a page of the file. A row's record in the latest chunk is *live*, and its earlier ones are
*dead*. *Cleaning* appends a chunk's live records anew, and deletes it.
"""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterator

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.storage import checked, share_records
from flwr_fsl.storage.share_index import ShareIndex
from flwr_fsl.storage.share_records import WORD, Records
from flwr_fsl.storage.sqlite_file import table_bytes

TABLES = [
    "chunks (number INTEGER PRIMARY KEY, listing BLOB)",
    "pages (id INTEGER PRIMARY KEY, records BLOB)",
]

# Cleaning lets dead records take this fraction of the live ones' space. It then moves at most two
# records for each that was written, and a lower limit would make it move more.
MOST_WASTE = 0.5

# So many bytes of records fit a page of the file, beside SQLite's own headers.
_PAGE_BYTES = 984
# A page's id is its chunk's number times this, plus its place in the chunk.
_PAGE_IDS = 2**16
# This is more than the records of any page.
_SLOTS = 2**6

# Many records go in and out as one value, so that no Python runs for each and threads run freely.
_APPEND = """
    INSERT INTO pages SELECT value, substr(:records, key * :page_bytes + 1, :page_bytes)
    FROM json_each(:ids)
"""
# Each number in `cuts` has three digits in base `slots`: a page, the first record that is wanted
# from it, and how many are. What is missing or too short is read as zeros, which fail their
# checksum. The LIMIT stops SQLite from merging the queries, which would repeat each look-up.
_READ = """
    SELECT group_concat(hex(iif(typeof(cut) = 'blob' AND length(cut) = bytes,
                                cut, zeroblob(bytes))), '')
    FROM (SELECT value % :slots * :size AS bytes,
                 (SELECT substr(records, value / :slots % :slots * :size + 1,
                                value % :slots * :size)
                  FROM pages WHERE id = value / :slots / :slots) AS cut
          FROM json_each(:cuts) LIMIT -1 OFFSET 0)
"""


class Listing(msgspec.Struct):
    """What a chunk holds."""

    number: int
    words: int  # of each record
    packed_rows: bytes  # a word for each record, in the records' order

    @property
    def rows(self) -> Rows:
        return np.frombuffer(self.packed_rows, WORD)


class ShareLog:
    """The log, within one transaction. `end` is the number that the next chunk gets."""

    def __init__(self, connection: sqlite3.Connection, end: int) -> None:
        self._connection = connection
        self.end = end

    def append(self, rows: Rows, records: Records) -> None:
        """Add the records of these rows, of which no two may be the same."""
        words = records.shape[1]
        per_page = _per_page(words)
        for span in share_records.spans(len(rows), words):
            listing = Listing(self.end, words, rows[span].astype(WORD).tobytes())
            self._connection.execute(
                "INSERT INTO chunks VALUES (?, ?)", (self.end, checked.dump(listing))
            )
            pages = math.ceil(len(rows[span]) / per_page)
            values = {
                "ids": share_records.as_json(self.end * _PAGE_IDS + np.arange(pages)),
                "records": records[span],
                "page_bytes": per_page * words * WORD.itemsize,
            }
            self._connection.execute(_APPEND, values)
            self.end += 1

    def delete(self, start: int, stop: int) -> None:
        """Delete the chunks whose numbers are in this range."""
        self._connection.execute(
            "DELETE FROM chunks WHERE number >= ? AND number < ?", (start, stop)
        )
        self._connection.execute(
            "DELETE FROM pages WHERE id >= ? AND id < ?", (start * _PAGE_IDS, stop * _PAGE_IDS)
        )

    def extend_index(self, index: ShareIndex, stop: int) -> None:
        """Make the index cover all chunks before number `stop`."""
        for listing in self.listings(index.end, stop):
            index.add(listing.number, listing.rows, listing.words)

    def read(self, index: ShareIndex, rows: Rows, words: int) -> Records:
        """The live records of these rows, unchecked, with zeros for any that is missing."""
        chunks, places = index.find(rows)
        pages, slots = np.divmod(places, _per_page(words))
        addresses = (chunks * _PAGE_IDS + pages) * _SLOTS + slots
        # In the order of their addresses, the records of one page come together.
        order = np.argsort(addresses, kind="stable")
        records = np.empty((len(rows), words), WORD)
        for span in share_records.spans(len(rows), words):
            records[order[span]] = self._records_at(addresses[order[span]], words)
        return records

    def check_order(self) -> None:
        """Raise `ChecksumError` unless SQLite can reach every listing.

        A damaged key ends each walk through the table early, and with no error. That hides all
        later chunks, even those that a repair appends.
        """
        (verdict,) = self._connection.execute("PRAGMA quick_check(chunks)").fetchone()
        if verdict != "ok":
            raise checked.ChecksumError("its lists of rows are out of order")

    def is_sound(self, index: ShareIndex) -> bool:
        """Whether every live record passes its checksum. Dead ones are never read again."""
        for listing in self.listings(start=0, stop=index.end):
            rows = index.live_rows(listing.number, listing.rows)
            if share_records.damaged(rows, self.read(index, rows, listing.words)).any():
                return False
        return True

    def clean(self, index: ShareIndex, chunks: list[int]) -> None:
        """Delete these chunks, and append their live records. The index must cover the log.

        A damaged record moves as it is, and so is still found to be damaged.
        """
        live_by_words = defaultdict[int, list[Rows]](list)
        for chunk in chunks:
            for listing in self.listings(chunk, chunk + 1):
                live_by_words[listing.words].append(index.live_rows(chunk, listing.rows))
        moving = []
        for words, parts in live_by_words.items():
            rows = np.sort(np.concatenate(parts))
            moving.append((rows, self.read(index, rows, words)))

        # Deleting comes first, so that the file need not grow.
        for chunk in chunks:
            self.delete(chunk, chunk + 1)
            del index.sizes[chunk]
        for rows, records in moving:
            self.append(rows, records)

    def listings(self, start: int, stop: int) -> Iterator[Listing]:
        """The listings of the chunks whose numbers are in this range, from the oldest on."""
        found = self._connection.execute(
            "SELECT number, listing FROM chunks WHERE number >= ? AND number < ? ORDER BY number",
            (start, stop),
        )
        for number, stored in found:
            listing = checked.load(stored, Listing)
            if listing.number != number:
                raise checked.ChecksumError("a list of rows is out of place")
            yield listing

    def _records_at(self, addresses: NDArray[np.int64], words: int) -> Records:
        """`addresses` must not fall. Each page is cut once, from its first address to its last."""
        _, first, counts = np.unique(addresses // _SLOTS, return_index=True, return_counts=True)
        starts = addresses[first]
        lengths = addresses[first + counts - 1] - starts + 1
        values = {
            "cuts": share_records.as_json(starts * _SLOTS + lengths),
            "slots": _SLOTS,
            "size": words * WORD.itemsize,
        }
        (hexadecimal,) = self._connection.execute(_READ, values).fetchone()
        cut_records = share_records.from_hexadecimal(hexadecimal, words)

        records_before = np.cumsum(lengths) - lengths
        wanted: NDArray[np.int64] = addresses + np.repeat(records_before - starts, counts)
        return cut_records[wanted]


def log_bytes(records: float, words: int) -> float:
    """What so many records take in the file, with their rows' places in the listings."""
    per_page = _per_page(words)
    in_pages = table_bytes(records / per_page, per_page * words * WORD.itemsize)
    return in_pages + records * WORD.itemsize


def _per_page(words: int) -> int:
    """How many records are kept together. One that is larger than a page is kept by itself."""
    return max(1, _PAGE_BYTES // (words * WORD.itemsize))
