"""Turns a path into bytes or text. The content decides how, as file names often mislead."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from flwr_fsl.errors import InputError

MAX_SIZE = 32 << 30
MAX_LINE = 16 << 20
BLOCK = 4 << 20
GUESSED = (
    "The file is not UTF-8, and {} is a guess. Another code page would change "
    "only how ids are spelled: set data.encoding if they look wrong."
)

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh\d1AY&SY", "xz": rb"\xfd7zXZ\x00"}
_REFUSED = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it",
}
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# No decoder yields a lone surrogate, so one can stand for undecodable bytes and keep their line.
_BAD = "\ud800"
codecs.register_error("flwr_fsl.mark", lambda error: (_BAD, cast(UnicodeDecodeError, error).end))


class Source:
    """A file that can be read more than once."""

    def __init__(self, path: Path) -> None:
        if path.is_dir():
            raise InputError("this is a folder. Set data.path to the file of interactions in it.")
        if not path.is_file():
            cause = "this is not a regular file" if path.exists() else "there is no such file"
            raise InputError(f"{cause}. Check data.path.")
        self.path = path
        with path.open("rb") as file:
            magic = file.read(16)
        self.compression = next((n for n, m in _COMPRESSIONS.items() if re.match(m, magic)), None)
        with self.open() as file:
            self.head = file.read(4096)
        for magic, what in _REFUSED.items():
            if self.head.startswith(magic):
                raise InputError(f"the file is {what}.")

    def open(self) -> IO[bytes]:
        if self.compression is None:
            return self.path.open("rb")
        opener = {"gzip": gzip.GzipFile, "bzip2": bz2.BZ2File, "xz": lzma.LZMAFile}
        return cast(IO[bytes], opener[self.compression](self.path))

    def blocks(self, encoding: str) -> Iterator[str]:
        """Yield the text as runs of whole lines, each ending in a plain line feed."""
        size, line = 0, 1
        with io.TextIOWrapper(self.open(), encoding, "flwr_fsl.mark") as text:
            while block := text.read(BLOCK):
                rest = text.readline(MAX_LINE)
                line += block.count("\n")
                if len(rest) == MAX_LINE:
                    raise InputError(f"line {line} is longer than {MAX_LINE:,} characters.")
                line += 1
                size += len(block) + len(rest)
                if size > MAX_SIZE:
                    raise InputError(f"the text exceeds {MAX_SIZE >> 30} GiB. Use a part of it.")
                # Joined files have byte-order marks inside, and DOS files end in Ctrl-Z.
                block = (block + rest).replace("\ufeff", "").rstrip("\x1a")
                yield block if block.endswith("\n") else block + "\n"

    def encoding(self, given: str | None) -> tuple[str, bool]:
        """Return an encoding that decodes the whole file, and whether it is only a guess."""
        marked = self._marked_encoding()
        encoding = given or marked or "utf-8"
        try:
            "".encode(encoding)
        except (LookupError, ValueError):
            raise InputError(f"data.encoding={given} is unknown. Try utf-8 or cp1252.") from None
        if marked and not codecs.lookup(encoding).name.startswith(marked[:6].rstrip("-")):
            raise InputError(f"the file is {marked}, not {given}. Unset data.encoding.")
        line, bad, good = self._survey(encoding)
        if not bad:
            return encoding, False
        # Text in a code page is seldom valid UTF-8 by chance, so much of that means damage.
        if given or marked or good >= bad:
            raise InputError(
                f"line {line} is not valid {encoding}: the file is damaged or mixes encodings, "
                "or data.encoding must name another one."
            )
        return "latin-1" if self._survey("cp1252")[1] else "cp1252", True

    def _marked_encoding(self) -> str | None:
        for bom, encoding in _BOMS.items():
            if self.head.startswith(bom):
                return encoding
        # Without a mark, UTF-16 shows in the zero half of each digit and delimiter.
        even, odd = self.head[::2].count(0), self.head[1::2].count(0)
        if max(even, odd) > max(len(self.head) / 8, 8 * min(even, odd)):
            return "utf-16-le" if odd > even else "utf-16-be"
        return None

    def _survey(self, encoding: str) -> tuple[int, int, int]:
        """Return the first undecodable line, and counts of bad and good non-ASCII characters."""
        line, first, bad, good = 1, 0, 0, 0
        for block in self.blocks(encoding):
            if (at := block.find("\0")) >= 0:
                line += block.count("\n", 0, at)
                raise InputError(
                    f"line {line} holds a zero byte, so the file is damaged or is neither text "
                    "nor Parquet. If it is text, set data.encoding."
                )
            if not block.isascii():
                if not first and (at := block.find(_BAD)) >= 0:
                    first = line + block.count("\n", 0, at)
                bad += block.count(_BAD)
                good += len(block) - len(block.encode("ascii", "ignore")) - block.count(_BAD)
            line += block.count("\n")
        return first, bad, good
