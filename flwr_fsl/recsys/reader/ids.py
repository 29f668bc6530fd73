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
# Not 1e5, which could be a hexadecimal id.
_EXPONENT = r"^-?\d(([.,]\d+)?[eE]\+|\.\d+E)\d{1,3}$"


class IdCoder:
    """Collects one column of ids."""

    def __init__(self, role: str, report: Report) -> None:
        self._role, self._report = role, report
        self._known = pa.array([], pa.large_string())
        self._pending: list[pa.Array] = []
        self._codes: list[NDArray[np.int32]] = []

    def append(self, ids: pa.Array, lines: NDArray[np.int32]) -> None:
        if pa.types.is_floating(ids.type):
            # Data frames turn integer ids into floats, which is harmless while they stay exact.
            values = ids.to_numpy(zero_copy_only=False)
            limit = 2.0 ** (np.finfo(values.dtype).nmant + 1)
            exact = (np.abs(values) < limit) & (values == np.floor(values))
            cause = "is not an exact whole number. Store the ids as text or integers"
            Column(self._role, ids, lines, self._report).reject(~exact, cause)
            ids = pa.array(np.where(exact, values, 0).astype(np.int64))
        self._pending.append(ids.cast(pa.large_string()).fill_null(""))
        # Each merge hashes the known ids again, so it waits for at least as many new rows.
        if sum(map(len, self._pending)) >= max(_PENDING_ROWS, len(self._known)):
            self._merge()

    def finish(self, lines: NDArray[np.int32], guessed_encoding: str | None) -> Column:
        """Join the spellings of each id, and reject what is no id."""
        self._merge()
        ids = Column(self._role, self._known, lines, self._report, np.concatenate(self._codes))
        self._codes.clear()
        if not pc.all(pc.string_is_ascii(ids.values)).as_py():
            ids = _normalised(ids, guessed_encoding)
        # It may have swallowed any number of lines, so they cannot be counted.
        if (spanning := ids.matches(r"\n")).any():
            raise ids.refusal(spanning, "holds a line break. Check the quotes")
        ids.reject(ids.matches("^$"), "is empty")
        return _without_point(_without_exponent(ids))

    def _merge(self) -> None:
        if self._pending:
            codes, known = encode(pa.chunked_array([self._known, *self._pending]))
            self._codes.append(codes[len(self._known) :])
            self._known = known
            self._pending.clear()


def is_missing(ids: Column) -> NDArray[np.bool_]:
    return np.array(pc.is_in(ids.values, pa.array(_MISSING, ids.values.type)), bool)


def numbered(ids: Column, keep: NDArray[np.bool_]) -> tuple[NDArray[np.int32], list[str]]:
    """The codes and the ids of the rows that remain, with notes on ids that may be mistakes."""
    assert ids.codes is not None
    role, notes, codes = ids.role, ids.report.notes, ids.codes
    if not keep.all():
        codes, remaining = encode(pa.array(codes[keep]))
        ids = replace(ids, values=ids.values.take(remaining), codes=codes)
    known, missing, odd = ids.values, is_missing(ids), ~ids.matches(r"^-?\d+$")
    for code in np.flatnonzero(missing):
        notes.append(
            f"{known[code].as_py()!r} was read as one {role}, not as a missing value, in "
            f"{np.count_nonzero(codes == code):,} of {len(codes):,} rows. "
            "Set data.skip_missing_ids=true to drop them."
        )
    if odd.sum() == 1 and len(known) > 3 and not missing.any():
        text = show(known[odd.argmax()].as_py())
        notes.append(f"All {role} ids but {text} are numbers. Check that it is an id.")
    folded = pc.utf8_lower(pc.utf8_normalize(known, "NFKC"))
    groups = encode(pc.utf8_rtrim(pc.utf8_ltrim(folded, "0"), "."))[0]
    # Up to the first repeat, each id opens a group of its own.
    if (repeats := np.flatnonzero(groups != np.arange(len(groups)))).size:
        one, other = show(known[groups[repeats[0]]].as_py()), show(known[repeats[0]].as_py())
        notes.append(
            f"Some {role} ids look alike, such as {one} and {other}. They were kept apart."
        )
    return np.require(codes, requirements="W"), known.to_pylist()


def _normalised(ids: Column, guessed: str | None) -> Column:
    """Join ids that differ only in unseen spaces or in how their accents are composed."""
    texts: list[str] = ids.values.to_pylist()
    present = set(texts) if guessed else set()
    for code in np.flatnonzero(ids.matches(r"[^ -~]")).tolist():
        text = texts[code]
        clean = unicodedata.normalize("NFC", text.strip())
        # Which ids are equal must not depend on the guess.
        for twin in (clean, text.encode(guessed).decode(errors="replace")) if guessed else ():
            if twin != text and twin in present:
                cause = f"may or may not be {show(twin)}. Set data.encoding, or save as UTF-8"
                raise ids.refusal(np.arange(len(texts)) == code, cause)
        texts[code] = text if guessed and clean else clean
    return ids.distinct(pa.array(texts, pa.large_string()))


def _without_exponent(ids: Column) -> Column:
    """Read 1.2e+01 as 12, but reject 9.78E+12, which has lost digits."""
    if not (rounded := ids.matches(_EXPONENT)).any():
        return ids
    texts: list[str] = ids.values.to_pylist()
    for code in np.flatnonzero(rounded).tolist():
        text = texts[code]
        value = Decimal(text.replace(",", "."))
        # R's 1e+05 and Java's 1.0E7 leave out zeros only.
        complete = int(value.as_tuple().exponent) <= 0 or "+" not in text or text[1] == "e"
        if complete and abs(value) < 2**53 and value == int(value):
            texts[code], rounded[code] = str(int(value)), False
    ids.reject(rounded, "was rounded by a spreadsheet or as a float. Export the ids as text")
    if ids.values.to_pylist() != texts:
        ids.report.notes.append(f"Exact floats among the {ids.role} ids were read as integers.")
    return ids.distinct(pa.array(texts, pa.large_string()))


def _without_point(ids: Column) -> Column:
    """A column of integers that has been through a data frame says 12.0 for 12."""
    if not (floats := ids.matches(r"^-?\d+[.,]0+$")).any():
        return ids
    integers, thousands = ids.matches(r"^-?\d+$"), ids.matches(r"^-?[1-9]\d{0,2}[.,]000$")
    whole = floats | integers | is_missing(ids) | ids.matches(f"^$|{_EXPONENT}")
    # Beside 999, the id 1.000 may be a thousand.
    if not whole.all() or (thousands.any() and integers.any()):
        return ids
    ids.report.notes.append(f"The ending .0 was dropped from {ids.role} ids.")
    return ids.distinct(pc.replace_substring_regex(ids.values, r"[.,]0+$", ""))
