"""Sorted row numbers as few bytes: the gaps between them, or a bitmap where that is shorter."""

import numpy as np
from numpy.typing import NDArray

_GAPS, _BITMAP = b"g", b"b"
_MOST_DIGITS = 5  # of seven bits. The high bit of a byte says that another follows


def encode(rows: NDArray[np.integer]) -> bytes:
    if not len(rows):
        return b""
    gaps = rows.astype(np.int64)
    gaps[1:] -= rows[:-1].astype(np.int64)
    lengths = 1 + np.searchsorted(1 << 7 * np.arange(1, _MOST_DIGITS), gaps, side="right")
    if lengths.sum() > rows[-1] // 8:
        bits = np.zeros(int(rows[-1]) + 1, np.uint8)
        bits[rows] = 1
        return _BITMAP + np.packbits(bits).tobytes()
    ends = np.cumsum(lengths)
    digits: NDArray[np.int64] = (
        np.right_shift(gaps.repeat(lengths), _shifts(ends, lengths)) & 127 | 128
    )
    digits[ends - 1] &= 127
    return _GAPS + digits.astype(np.uint8).tobytes()


def decode(data: bytes, limit: int) -> NDArray[np.uint32]:
    """Raises ValueError unless these are rising rows below `limit`."""
    body = np.frombuffer(data, np.uint8)[1:]
    if not data:
        return np.zeros(0, np.uint32)
    if data[:1] == _BITMAP and len(body) <= limit // 8 + 1:
        rows = np.flatnonzero(np.unpackbits(body).view(bool))
    elif data[:1] == _GAPS and len(body) and body[-1] < 128:
        ends = np.flatnonzero(body < 128) + 1
        lengths = np.diff(ends, prepend=0)
        if lengths.max() > _MOST_DIGITS:
            raise ValueError("a gap between rows is too long")
        digits = (body & 127).astype(np.int64) << _shifts(ends, lengths)
        rows = np.cumsum(np.add.reduceat(digits, ends - lengths))
    else:
        raise ValueError("the list of rows is malformed")
    if rows.size and (rows[-1] >= limit or (rows[1:] <= rows[:-1]).any()):
        raise ValueError("row numbers must rise and lie within the model")
    return rows.astype(np.uint32)


def _shifts(ends: NDArray[np.intp], lengths: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.asarray(7 * (np.arange(ends[-1]) - np.repeat(ends - lengths, lengths)))
