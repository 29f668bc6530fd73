"""Numbers ids in order of first appearance, without holding each row's text for long."""

import unicodedata
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.report import Report, show
from flwr_fsl.recsys.reader.table import Column, encode

_PENDING_ROWS = 1 << 22
_MISSING = ("NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N")
_INTEGER = r"^-?\d+$"
# This fits 9.78E+12, 1e+05 and 1.0E7. It does not fit 1e5, which could be a hexadecimal id.
_EXPONENT = r"^-?\d(([.,]\d+)?[eE]\+|\.\d+E)\d{1,3}$"
# A 64-bit float holds every whole number below this one exactly.
_EXACT_FLOAT_LIMIT = 2**53
# Among fewer ids than this, one that is no number does not stand out.
_FEWEST_TO_STAND_OUT = 4


class IdCoder:
    """Collects one column of ids, batch by batch, and keeps just a code for each row."""

    def __init__(self, role: str, report: Report) -> None:
        self._role = role
        self._report = report
        # An id's code is its position among the known ids.
        self._known = pa.array([], pa.large_string())
        self._codes: list[NDArray[np.int32]] = []
        # These rows still hold their ids as text, until the next merge gives them codes.
        self._pending: list[pa.Array] = []

    def append(self, ids: pa.Array, lines: NDArray[np.int32]) -> None:
        """Add a batch of ids. `lines` has the line that each came from."""
        if pa.types.is_floating(ids.type):
            ids = _floats_as_integers(Column(self._role, ids, lines, self._report))
        self._pending.append(ids.cast(pa.large_string()).fill_null(""))
        # Each merge hashes the known ids again, so it waits for at least as many new rows.
        pending_rows = sum(map(len, self._pending))
        if pending_rows >= max(_PENDING_ROWS, len(self._known)):
            self._merge()

    def finish(self, lines: NDArray[np.int32], guessed_encoding: str | None) -> Column:
        """Join the spellings of each id, and reject what is no id. `lines` covers all rows."""
        self._merge()
        ids = Column(self._role, self._known, lines, self._report, np.concatenate(self._codes))
        self._codes.clear()
        if not pc.all(pc.string_is_ascii(ids.values)).as_py():
            ids = _normalised(ids, guessed_encoding)
        # An id with a line break may have swallowed any number of rows, so it cannot be skipped.
        has_line_break = ids.matches(r"\n")
        if has_line_break.any():
            raise ids.refusal(has_line_break, "holds a line break. Check the quotes")
        ids.reject(ids.matches("^$"), "is empty")
        ids = _without_exponent(ids)
        return _without_point(ids)

    def _merge(self) -> None:
        if not self._pending:
            return
        # The known ids go first, so that they keep their codes.
        codes, known = encode(pa.chunked_array([self._known, *self._pending]))
        self._codes.append(codes[len(self._known) :])
        self._known = known
        self._pending.clear()


def is_missing(ids: Column) -> NDArray[np.bool_]:
    """Which distinct ids are a word for a missing value, such as NA."""
    words = pa.array(_MISSING, ids.values.type)
    return np.array(pc.is_in(ids.values, words), bool)


def numbered(ids: Column, keep: NDArray[np.bool_]) -> tuple[NDArray[np.int32], list[str]]:
    """The code of each row that is kept, and the id of each code.

    Ids that may be mistakes get a note in the report.
    """
    assert ids.codes is not None
    codes = ids.codes
    if not keep.all():
        codes, remaining = encode(pa.array(codes[keep]))
        ids = replace(ids, values=ids.values.take(remaining), codes=codes)
    _note_missing(ids, codes)
    _note_lone_word(ids)
    _note_lookalikes(ids)
    # An array that shares its memory with Arrow is read-only, and is copied here.
    return np.require(codes, requirements=["WRITEABLE"]), ids.values.to_pylist()


def _note_missing(ids: Column, codes: NDArray[np.int32]) -> None:
    for code in np.flatnonzero(is_missing(ids)):
        rows = np.count_nonzero(codes == code)
        ids.report.notes.append(
            f"{ids.values[code].as_py()!r} was read as one {ids.role}, not as a missing value, in "
            f"{rows:,} of {len(codes):,} rows. Set data.skip_missing_ids=true to drop them."
        )


def _note_lone_word(ids: Column) -> None:
    """Point out a single word among numbers, which may be the "Total" of a last row."""
    words = np.flatnonzero(~ids.matches(_INTEGER))
    stands_out = len(words) == 1 and len(ids.values) >= _FEWEST_TO_STAND_OUT
    if stands_out and not is_missing(ids).any():
        word = show(ids.values[words[0]].as_py())
        ids.report.notes.append(
            f"All {ids.role} ids but {word} are numbers. Check that it is an id."
        )


def _note_lookalikes(ids: Column) -> None:
    """Point out ids that differ only in case, in leading zeros or in a final point."""
    folded = pc.utf8_lower(pc.utf8_normalize(ids.values, "NFKC"))
    bare = pc.utf8_rtrim(pc.utf8_ltrim(folded, "0"), ".")
    bare_codes, _ = encode(bare)
    # Up to the first lookalike, each id's bare code is its own position. So the bare code of that
    # lookalike is the position of the id that it resembles.
    out_of_step = np.flatnonzero(bare_codes != np.arange(len(bare_codes)))
    if not out_of_step.size:
        return
    lookalike = out_of_step[0]
    earlier = show(ids.values[bare_codes[lookalike]].as_py())
    later = show(ids.values[lookalike].as_py())
    ids.report.notes.append(
        f"Some {ids.role} ids look alike, such as {earlier} and {later}. They were kept apart."
    )


def _floats_as_integers(ids: Column) -> pa.Array:
    """Turn ids that a data frame has made floats back into integers, and reject inexact ones."""
    values = ids.values.to_numpy(zero_copy_only=False)
    exact_limit = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    is_exact = (np.abs(values) < exact_limit) & (values == np.floor(values))
    ids.reject(~is_exact, "is not an exact whole number. Store the ids as text or integers")
    return pa.array(np.where(is_exact, values, 0).astype(np.int64))


def _normalised(ids: Column, guessed_encoding: str | None) -> Column:
    """Join ids that differ only in unseen spaces or in how their accents are composed.

    Which ids are equal must not depend on a guessed encoding. So with one, ids stay as they are,
    and the file is refused if two of them would be equal under another guess.
    """
    texts: list[str] = ids.values.to_pylist()
    present = set(texts) if guessed_encoding else set()
    is_unusual = ids.matches(r"[^ -~]")
    for code in np.flatnonzero(is_unusual).tolist():
        text = texts[code]
        clean = unicodedata.normalize("NFC", text.strip())
        if not guessed_encoding:
            texts[code] = clean
            continue
        read_as_utf8 = text.encode(guessed_encoding).decode(errors="replace")
        for twin in (clean, read_as_utf8):
            if twin != text and twin in present:
                cause = f"may or may not be {show(twin)}. Set data.encoding, or save as UTF-8"
                raise ids.refusal(np.arange(len(texts)) == code, cause)
        # An id of nothing but spaces is empty in any encoding.
        if not clean:
            texts[code] = ""
    return ids.distinct(pa.array(texts, pa.large_string()))


def _without_exponent(ids: Column) -> Column:
    """Read 1.2e+01 as 12, but reject 9.78E+12, which has lost digits."""
    has_exponent = ids.matches(_EXPONENT)
    if not has_exponent.any():
        return ids
    texts: list[str] = ids.values.to_pylist()
    is_rounded = np.zeros(len(texts), bool)
    for code in np.flatnonzero(has_exponent).tolist():
        integer = _exact_integer(texts[code])
        if integer is None:
            is_rounded[code] = True
        else:
            texts[code] = str(integer)
    ids.reject(is_rounded, "was rounded by a spreadsheet or as a float. Export the ids as text")
    if (has_exponent & ~is_rounded).any():
        ids.report.notes.append(f"Exact floats among the {ids.role} ids were read as integers.")
    return ids.distinct(pa.array(texts, pa.large_string()))


def _exact_integer(text: str) -> int | None:
    """The integer that a number with an exponent stands for, or None if digits may be lost."""
    value = Decimal(text.replace(",", "."))
    shows_every_digit = int(value.as_tuple().exponent) <= 0
    # R's 1e+05 and Java's 1.0E7 leave out only zeros. A spreadsheet's 1E+05 may hide any digits.
    is_from_r = text[1] == "e"
    is_from_java = "+" not in text
    if not (shows_every_digit or is_from_r or is_from_java):
        return None
    if abs(value) >= _EXACT_FLOAT_LIMIT or value != int(value):
        return None
    return int(value)


def _without_point(ids: Column) -> Column:
    """Read 12.0 as 12 if all ids are whole numbers, since a data frame may have written them."""
    ends_in_zeros = ids.matches(r"^-?\d+[.,]0+$")
    if not ends_in_zeros.any():
        return ids
    is_integer = ids.matches(_INTEGER)
    is_rejected = ids.matches(f"^$|{_EXPONENT}")
    if not (ends_in_zeros | is_integer | is_missing(ids) | is_rejected).all():
        return ids
    # In a column that also has plain integers such as 999, the id 1.000 may mean a thousand.
    may_be_thousands = ids.matches(r"^-?[1-9]\d{0,2}[.,]000$")
    if may_be_thousands.any() and is_integer.any():
        return ids
    ids.report.notes.append(f"The ending .0 was dropped from {ids.role} ids.")
    return ids.distinct(pc.replace_substring_regex(ids.values, r"[.,]0+$", ""))
