"""A *record* is one row's share as a store keeps it.

It is little-endian 32-bit words: the row, its version, its share, and the CRC-32 of those.
"""

import zlib
from typing import TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.protocol.batch import Rows
from flwr_fsl.protocol.store import DamagedError, Shares

Records: TypeAlias = NDArray[np.uint32]  # (rows, words)

WORD = np.dtype("<u4")

# These are the positions of the words in a record. All but the share's are the extra words.
ROW = 0
_VERSION = 1
_SHARE = slice(2, -1)
_CHECKSUM = -1
_EXTRA_WORDS = 3

# One SQL statement moves at most so many bytes of records.
_STATEMENT_BYTES = 2**20


def words_for(planes: int) -> int:
    """How many words a record has, if its share has so many symbols."""
    return planes + _EXTRA_WORDS


def from_shares(shares: Shares) -> Records:
    records = np.empty((len(shares.rows), words_for(len(shares.planes))), WORD)
    records[:, ROW] = shares.rows
    records[:, _VERSION] = shares.versions
    records[:, _SHARE] = shares.planes.T
    records[:, _CHECKSUM] = _checksums(records)
    return records


def to_shares(rows: Rows, records: Records) -> Shares:
    """Raises `DamagedError` unless these are sound records of these rows."""
    unsound = damaged(rows, records)
    if unsound.any():
        raise DamagedError(rows[unsound])
    return Shares(rows, records[:, _VERSION], np.ascontiguousarray(records[:, _SHARE].T))


def damaged(rows: Rows, records: Records) -> NDArray[np.bool_]:
    """For each row, whether its record is altered or is another row's: (rows,)."""
    altered = records[:, _CHECKSUM] != _checksums(records)
    misplaced = records[:, ROW] != rows
    return np.asarray(altered | misplaced)


def from_hexadecimal(text: str, words: int) -> Records:
    return np.frombuffer(bytes.fromhex(text), WORD).reshape(-1, words)


def spans(count: int, words: int) -> list[slice]:
    """Cut so many records into spans that each fit one statement. None has over 2¹⁶ records."""
    per_statement = max(1, _STATEMENT_BYTES // (WORD.itemsize * words))
    return [slice(start, start + per_statement) for start in range(0, count, per_statement)]


def as_json(numbers: NDArray[np.integer]) -> str:
    """Many numbers as one value, which SQLite's `json_each` takes apart."""
    return msgspec.json.encode(numbers.tolist()).decode()


def _checksums(records: Records) -> NDArray[np.uint32]:
    """The CRC-32 of each record without its last word: (rows,)."""
    covered = np.ascontiguousarray(records[:, :_CHECKSUM])
    # With each record viewed as one opaque value, NumPy makes all their `bytes` in one call.
    opaque = f"V{WORD.itemsize * covered.shape[1]}"
    as_bytes = covered.view(opaque).ravel().tolist()
    return np.fromiter(map(zlib.crc32, as_bytes), np.uint32, count=len(records))
