"""Sorted row numbers as few bytes: the gaps between them, or a bitmap where that is shorter.

The first byte says which of the two follows, and no rows are no bytes at all. A gap is written as
digits of seven bits, lowest first and one to a byte. The first gap is counted from row 0.
"""

import numpy as np
from numpy.typing import NDArray

_GAPS = b"g"
_BITMAP = b"b"

_DIGIT_BITS = 7
_DIGIT_MASK = 0x7F
_MORE_FOLLOWS = 0x80  # This bit is set in every byte of a gap but the last.
_MOST_DIGITS = 5


def encode(rows: NDArray[np.integer]) -> bytes:
    """The rows (count,) must rise."""
    if not len(rows):
        return b""
    gaps = rows.astype(np.int64)
    gaps[1:] -= rows[:-1].astype(np.int64)

    # A gap takes one digit, and one more for each of these that it reaches.
    thresholds = 1 << (_DIGIT_BITS * np.arange(1, _MOST_DIGITS))
    lengths = 1 + np.searchsorted(thresholds, gaps, side="right")
    bitmap_bytes = rows[-1] // 8
    if lengths.sum() > bitmap_bytes:
        return _BITMAP + _encode_bitmap(rows)
    return _GAPS + _encode_gaps(gaps, lengths)


def decode(data: bytes, limit: int) -> NDArray[np.uint32]:
    """Undo `encode`. Raises ValueError unless the data holds rising rows below `limit`."""
    if not data:
        return np.zeros(0, np.uint32)
    form = data[:1]
    body = np.frombuffer(data, np.uint8)[1:]
    fits_the_model = len(body) <= limit // 8 + 1
    ends_with_a_whole_gap = len(body) > 0 and body[-1] < _MORE_FOLLOWS

    if form == _BITMAP and fits_the_model:
        rows = np.flatnonzero(np.unpackbits(body).view(bool))
    elif form == _GAPS and ends_with_a_whole_gap:
        rows = np.cumsum(_decode_gaps(body))
    else:
        raise ValueError("the list of rows is malformed")

    check(rows, limit)
    return rows.astype(np.uint32)


def check(rows: NDArray[np.integer], limit: int) -> None:
    """Raise ValueError unless the rows (count,) rise and lie below `limit`."""
    is_rising = (rows[1:] > rows[:-1]).all()
    is_below_limit = rows.size == 0 or rows[-1] < limit
    if not (is_rising and is_below_limit):
        raise ValueError("row numbers must rise and lie within the model")


def _encode_bitmap(rows: NDArray[np.integer]) -> bytes:
    bits = np.zeros(int(rows[-1]) + 1, np.uint8)
    bits[rows] = 1
    return np.packbits(bits).tobytes()


def _encode_gaps(gaps: NDArray[np.int64], lengths: NDArray[np.intp]) -> bytes:
    """`lengths` says how many digits each gap takes."""
    ends = np.cumsum(lengths)
    digits: NDArray[np.int64] = np.right_shift(gaps.repeat(lengths), _shifts(ends, lengths))
    digits &= _DIGIT_MASK
    digits |= _MORE_FOLLOWS
    digits[ends - 1] &= _DIGIT_MASK
    return digits.astype(np.uint8).tobytes()


def _decode_gaps(body: NDArray[np.uint8]) -> NDArray[np.int64]:
    ends = np.flatnonzero(body < _MORE_FOLLOWS) + 1
    lengths = np.diff(ends, prepend=0)
    if lengths.max() > _MOST_DIGITS:
        raise ValueError("a gap between rows is too long")
    digits = (body & _DIGIT_MASK).astype(np.int64) << _shifts(ends, lengths)
    starts = ends - lengths
    return np.asarray(np.add.reduceat(digits, starts))


def _shifts(ends: NDArray[np.intp], lengths: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each byte, how many bits of its gap lie below its digit: (bytes,).

    Gap i has lengths[i] bytes, which end just before the byte ends[i].
    """
    starts = ends - lengths
    place_in_gap = np.arange(ends[-1]) - np.repeat(starts, lengths)
    return np.asarray(_DIGIT_BITS * place_in_gap)
