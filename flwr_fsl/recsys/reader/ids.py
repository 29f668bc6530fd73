"""Numbers ids in order of first appearance, without holding each row's text for long."""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.table import BadValueError, show

_PENDING_ROWS = 1 << 20
_MISSING = ("NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None", "\\N")


class IdCoder:
    """Collects one column of ids."""

    def __init__(self, role: str, guessed_encoding: str | None) -> None:
        self._role, self._guessed = role, guessed_encoding
        self._known = pa.array([], pa.large_string())
        self._pending: list[pa.Array] = []
        self._codes: list[NDArray[np.int32]] = []
        self._rows = 0

    def append(self, ids: pa.Array) -> None:
        if pa.types.is_floating(ids.type):
            ids = self._whole(ids)
        self._rows += len(ids)
        self._pending.append(ids.cast(pa.large_string()).fill_null(""))
        # Each merge hashes the known ids again, so it waits for at least as many new rows.
        if sum(map(len, self._pending)) >= max(_PENDING_ROWS, len(self._known)):
            self._merge()

    def finish(self, notes: list[str]) -> tuple[NDArray[np.int32], list[str]]:
        self._merge()
        codes, known = np.concatenate(self._codes), self._known
        self._codes.clear()
        if not pc.all(pc.string_is_ascii(known)).as_py():
            codes, known = self._normalise(codes, known.to_pylist())
        for pattern, cause in (
            (r"^$", "is empty. Fill it in or remove the row"),
            (r"\n", "holds a line break. Check the quotes"),
            (r"^\d[.,]\d+[eE]\+\d+$", "was rounded by a spreadsheet. Export the ids as text"),
        ):
            if (code := pc.index(pc.match_substring_regex(known, pattern), True).as_py()) >= 0:
                raise self._bad(codes, code, known[code].as_py(), cause)
        whole = pc.match_substring_regex(known, r"^-?\d+([.,]0)?$")
        if pc.all(whole).as_py():
            # A column of integers that has been through a data frame says 12.0 for 12.
            plain = pc.replace_substring_regex(known, r"[.,]0$", "")
            if not plain.equals(known):
                notes.append(f"The ending .0 was dropped from {self._role} ids.")
                codes, known = _joined(codes, plain)
        elif whole.false_count == 1 and len(known) > 3:
            odd = show(known.filter(pc.invert(whole))[0].as_py())
            notes.append(f"All {self._role} ids but {odd} are numbers. Check that it is an id.")
        self._note_lookalikes(known, notes)
        return codes, known.to_pylist()

    def _merge(self) -> None:
        if self._pending:
            parts = pa.chunked_array([self._known, *self._pending]).dictionary_encode().chunks
            if parts:
                codes = np.concatenate([part.indices.to_numpy() for part in parts])
                self._codes.append(codes[len(self._known) :])
                self._known = parts[-1].dictionary
            self._pending.clear()

    def _whole(self, ids: pa.Array) -> pa.Array:
        """Data frames turn integer ids into floats, which is harmless while they stay exact."""
        values = ids.to_numpy(zero_copy_only=False)
        exact = (np.abs(values) < 2.0 ** (np.finfo(values.dtype).nmant + 1)) & (
            values == np.floor(values)
        )
        if not exact.all():
            at = int(exact.argmin())
            cause = f"the {self._role} id {values[at]} is missing or not an exact whole number."
            raise BadValueError(self._rows + at, f"{cause} Store the ids as text or integers.")
        return pa.array(values.astype(np.int64))

    def _normalise(
        self, codes: NDArray[np.int32], ids: list[str]
    ) -> tuple[NDArray[np.int32], pa.Array]:
        """Join ids that differ only in unseen spaces or in how their accents are composed."""
        clean = [unicodedata.normalize("NFC", text.strip()) for text in ids]
        if self._guessed:
            # Which ids are equal must not depend on the guess.
            present = set(ids)
            for code, text in enumerate(ids):
                as_utf8 = text.encode(self._guessed).decode(errors="replace")
                for twin in {clean[code], as_utf8} & present - {text}:
                    cause = f"may or may not be {show(twin)}. Set data.encoding, or save as UTF-8"
                    raise self._bad(codes, code, text, cause)
            clean = [text if new else new for text, new in zip(ids, clean, strict=True)]
        return _joined(codes, pa.array(clean, pa.large_string()))

    def _note_lookalikes(self, known: pa.Array, notes: list[str]) -> None:
        for marker in known.filter(pc.is_in(known, pa.array(_MISSING, known.type))).to_pylist():
            notes.append(f"{marker!r} was read as one {self._role}, not as a missing value.")
        folded = pc.utf8_lower(pc.utf8_normalize(known, "NFKC"))
        keys = pc.utf8_rtrim(pc.utf8_ltrim(folded, "0"), ".")
        groups = keys.dictionary_encode().indices.to_numpy()
        # Up to the first repeat, each id opens a group of its own.
        if (repeats := np.flatnonzero(groups != np.arange(len(groups)))).size:
            one, other = known[groups[repeats[0]]].as_py(), known[repeats[0]].as_py()
            notes.append(
                f"Some {self._role} ids look alike, such as {show(one)} and {show(other)}. "
                "They were kept apart."
            )

    def _bad(self, codes: NDArray[np.int32], code: int, text: str, cause: str) -> BadValueError:
        what = f"the {self._role} id {show(text)}" if text else f"the {self._role} id"
        return BadValueError(int(np.argmax(codes == code)), f"{what} {cause}.")


def _joined(codes: NDArray[np.int32], ids: pa.Array) -> tuple[NDArray[np.int32], pa.Array]:
    """Renumber after some ids have become equal. The order of first appearance is kept."""
    merged = ids.dictionary_encode()
    return merged.indices.to_numpy()[codes], merged.dictionary
