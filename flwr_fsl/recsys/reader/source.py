"""Turns a path into bytes or text. The content decides how, as file names often mislead."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.archive import find_member
from flwr_fsl.recsys.reader.foreign import refuse_foreign
from flwr_fsl.recsys.reader.options import Options
from flwr_fsl.recsys.reader.report import Report

MAX_SIZE = 32 << 30
MAX_LINE = 16 << 20
BLOCK = 4 << 20

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh\d1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ\x00", lzma),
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

    def __init__(self, path: Path, options: Options, report: Report) -> None:
        if path.is_dir():
            raise InputError("this is a folder. Set data.path to the file of interactions in it.")
        if not path.is_file():
            cause = "this is not a regular file" if path.exists() else "there is no such file"
            raise InputError(f"{cause}. Check data.path.")
        self.path, self._report = path, report
        self._member: zipfile.ZipInfo | None = None
        self._codec: Any = None
        if self._head().startswith((b"PK\x03\x04", b"PK\x05\x06")):
            self._member = find_member(path, options, report.notes)
            if self._member.file_size > MAX_SIZE:
                raise InputError(f"the table exceeds {MAX_SIZE >> 30} GiB. Use a part of it.")
        head = self._head()
        for name, (magic, codec) in _COMPRESSIONS.items():
            if re.match(magic, head):
                report.notes.append(f"The file is compressed with {name}.")
                self._codec = codec
        self.is_packed = bool(self._member or self._codec)
        head = self._head()
        # The magic alone could be the start of an id. Thrift's first field follows it in Parquet.
        self.is_parquet = head.startswith(b"PAR1") and not head[4:5].decode("latin-1").isalnum()
        marked = _marked_encoding(head)
        start = "" if self.is_parquet else head.decode(marked or "utf-8", "ignore")
        self.start = re.sub(r"\r\n?", "\n", start).lstrip("\ufeff \t\n")  # Enough to tell formats.
        refuse_foreign(head, self.start, options.layout)
        self.encoding = options.encoding or marked or "utf-8"
        self.guessed_encoding: str | None = None
        if not self.is_parquet:
            self._check_encoding(options.encoding, marked)
            self.top = next(self.blocks(), "")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(self.path.open("rb"))
            if self._member:
                file = stack.enter_context(zipfile.ZipFile(file).open(self._member))
            yield stack.enter_context(self._codec.open(file)) if self._codec else file

    def blocks(self) -> Iterator[str]:
        """Yield the text as runs of whole lines, each ending in a plain line feed."""
        for line, block in self._decoded(self.encoding):
            if _BAD in block:
                texts = block.split("\n")
                bad = [number for number, text in enumerate(texts, line) if _BAD in text]
                self._report.reject(bad, self._undecodable())
                block = "\n".join("" if _BAD in text else text for text in texts)
            yield block

    def _head(self) -> bytes:
        with self.open() as file:
            return file.read(4096)

    def _decoded(self, encoding: str) -> Iterator[tuple[int, str]]:
        size, line = 0, 1
        with self.open() as file, io.TextIOWrapper(file, encoding, "flwr_fsl.mark") as text:
            while block := text.read(BLOCK):
                rest = text.readline(MAX_LINE)
                first, line = line, line + block.count("\n") + 1
                if len(rest) == MAX_LINE:
                    raise InputError(
                        f"line {line - 1} is longer than {MAX_LINE:,} characters. "
                        "If this is a JSON document, convert it to JSON Lines."
                    )
                size += len(block) + len(rest)
                if size > MAX_SIZE:
                    raise InputError(f"the text exceeds {MAX_SIZE >> 30} GiB. Use a part of it.")
                # Joined files have byte-order marks inside, and DOS files end in Ctrl-Z.
                block = (block + rest).replace("\ufeff", "").rstrip("\x1a")
                yield first, block if block.endswith("\n") else block + "\n"

    def _check_encoding(self, given: str | None, marked: str | None) -> None:
        try:
            "".encode(self.encoding)
        except (LookupError, ValueError):
            raise InputError(f"data.encoding={given} is unknown. Try utf-8 or cp1252.") from None
        if marked and not codecs.lookup(self.encoding).name.startswith(marked[:6].rstrip("-")):
            raise InputError(f"the file is {marked}, not {given}. Unset data.encoding.")
        line, bad, good = self._survey(self.encoding)
        # Text in a code page is seldom valid UTF-8 by chance, so much of that means damage.
        if not (given or marked or good >= bad):
            guess = "latin-1" if self._survey("cp1252")[1] else "cp1252"
            self.encoding = self.guessed_encoding = guess
            self._report.notes.append(
                f"The file is not UTF-8, and {guess} is a guess. Another code page would change "
                "only how ids are spelled: set data.encoding if they look wrong."
            )
        elif line == 1:  # It may be the header, so it cannot be skipped.
            raise InputError(f"line 1{self._undecodable()}")

    def _undecodable(self) -> str:
        return (
            f" is not valid {self.encoding}: the file is damaged or mixes encodings, "
            "or data.encoding must name another one."
        )

    def _survey(self, encoding: str) -> tuple[int, int, int]:
        """Return the first undecodable line, and counts of bad and good non-ASCII characters."""
        first, bad, good = 0, 0, 0
        for line, block in self._decoded(encoding):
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
        return first, bad, good


def _marked_encoding(head: bytes) -> str | None:
    for bom, encoding in _BOMS.items():
        if head.startswith(bom):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and delimiter.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 8 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
