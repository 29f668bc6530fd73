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
from types import ModuleType
from typing import IO, NamedTuple, cast

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.archive import Part, find_member
from flwr_fsl.recsys.reader.foreign import refuse_foreign
from flwr_fsl.recsys.reader.options import Options
from flwr_fsl.recsys.reader.report import Report

GIB = 1 << 30
MAX_SIZE = 32 * GIB
MAX_LINE = 16 << 20
# A block has this many characters, and then the rest of its last line.
BLOCK = 4 << 20

_HEAD_BYTES = 4096
# A zip archive starts with the first of these, or with the second if it is empty.
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_PARQUET_MAGIC = b"PAR1"
# Each compression has a pattern for its first bytes, and a module that opens it.
_COMPRESSIONS = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh\d1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ\x00", lzma),
}
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# This lone surrogate stands for bytes that cannot be decoded, so that their line can be named.
# No decoder yields one by itself.
_UNDECODABLE = "\ud800"
_MARK_UNDECODABLE = "flwr_fsl.mark"


def _mark_undecodable(error: UnicodeError) -> tuple[str, int]:
    """Tell a decoder what to put in place of the bad bytes, and where to go on."""
    return _UNDECODABLE, cast(UnicodeDecodeError, error).end


codecs.register_error(_MARK_UNDECODABLE, _mark_undecodable)


class _Survey(NamedTuple):
    """How well an encoding fits a file. The two counts are of characters outside ASCII."""

    first_undecodable_line: int | None
    undecodable: int
    decodable: int


class Source:
    """A file that can be read more than once, however it is packed and encoded.

    Attributes:
        is_packed: Whether the file is compressed or in a zip archive.
        start: The first few thousand characters, which are enough to tell the formats apart.
        top: The first block of the text, from which its layout is found. Parquet has none.
        guessed_encoding: The same as `encoding` if that is only a guess, and otherwise None.
    """

    def __init__(
        self, path: Path, options: Options, report: Report, part: Part | None = None
    ) -> None:
        _require_file(path)
        self.path = path
        self._report = report

        # Each of these two layers, once it is found, changes what `_head` returns.
        self._member: zipfile.ZipInfo | None = None
        self._compression: ModuleType | None = None
        self._find_zip_member(options, part)
        self._find_compression()
        self.is_packed = self._member is not None or self._compression is not None

        head = self._head()
        evident_encoding = _evident_encoding(head)
        self.is_parquet = _is_parquet(head)
        self.start = "" if self.is_parquet else _as_start(head, evident_encoding or "utf-8")
        refuse_foreign(head, self.start, options.layout)

        self.encoding = options.encoding or evident_encoding or "utf-8"
        self.guessed_encoding: str | None = None
        if not self.is_parquet:
            self._settle_encoding(options.encoding, evident_encoding)
            self.top = next(self.blocks(), "")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the unpacked bytes from their start."""
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(self.path.open("rb"))
            if self._member:
                file = stack.enter_context(zipfile.ZipFile(file).open(self._member))
            if self._compression:
                file = stack.enter_context(self._compression.open(file))
            yield file

    def blocks(self) -> Iterator[str]:
        """Yield the text as runs of whole lines, each ending in a plain line feed.

        A line that cannot be decoded is rejected, and is left empty so that the others keep their
        numbers.
        """
        for first_line, block in self._decoded(self.encoding):
            if _UNDECODABLE in block:
                block = self._without_undecodable_lines(block, first_line)
            yield block

    def _head(self) -> bytes:
        with self.open() as file:
            return file.read(_HEAD_BYTES)

    def _find_zip_member(self, options: Options, part: Part | None) -> None:
        if not self._head().startswith(_ZIP_MAGIC):
            return
        self._member = find_member(self.path, options, self._report.notes, part)
        if self._member.file_size > MAX_SIZE:
            raise InputError(f"the table exceeds {MAX_SIZE // GIB} GiB. Use a part of it.")

    def _find_compression(self) -> None:
        head = self._head()
        for name, (magic, module) in _COMPRESSIONS.items():
            if re.match(magic, head):
                self._report.notes.append(f"The file is compressed with {name}.")
                self._compression = module

    def _without_undecodable_lines(self, block: str, first_line: int) -> str:
        texts = block.split("\n")
        broken = []
        for index, text in enumerate(texts):
            if _UNDECODABLE in text:
                broken.append(first_line + index)
                texts[index] = ""
        self._report.reject(broken, self._undecodable_cause())
        return "\n".join(texts)

    def _decoded(self, encoding: str) -> Iterator[tuple[int, str]]:
        """Yield each block with the number of its first line. Bad bytes become `_UNDECODABLE`."""
        characters = 0
        first_line = 1
        with self.open() as file, io.TextIOWrapper(file, encoding, _MARK_UNDECODABLE) as text:
            while block := text.read(BLOCK):
                last_line = first_line + block.count("\n")
                rest_of_line = text.readline(MAX_LINE)
                if len(rest_of_line) == MAX_LINE:
                    raise InputError(
                        f"line {last_line} is longer than {MAX_LINE:,} characters. "
                        "If this is a JSON document, convert it to JSON Lines."
                    )
                block += rest_of_line
                characters += len(block)
                if characters > MAX_SIZE:
                    raise InputError(f"the text exceeds {MAX_SIZE // GIB} GiB. Use a part of it.")
                # Joined files have byte-order marks inside, and DOS files end in Ctrl-Z.
                block = block.replace("\ufeff", "").rstrip("\x1a")
                if not block.endswith("\n"):
                    block += "\n"
                yield first_line, block
                first_line = last_line + 1

    def _settle_encoding(self, stated: str | None, evident: str | None) -> None:
        """Check `encoding` against the whole file, and guess another if UTF-8 was only assumed."""
        try:
            "".encode(self.encoding)
        except (LookupError, ValueError):
            raise InputError(f"data.encoding={stated} is unknown. Try utf-8 or cp1252.") from None
        if evident and not _is_variant_of(self.encoding, evident):
            raise InputError(f"the file is {evident}, not {stated}. Unset data.encoding.")
        survey = self._survey(self.encoding)
        is_assumed = not stated and not evident
        # Text in a code page is seldom valid UTF-8 by chance. So if half of the characters outside
        # ASCII are valid, the file is damaged UTF-8, and no code page is tried.
        if is_assumed and survey.undecodable > survey.decodable:
            self._guess_code_page()
        elif survey.first_undecodable_line == 1:
            # The first line may be the header, so it cannot be skipped as other lines can.
            raise InputError(f"line 1{self._undecodable_cause()}")

    def _guess_code_page(self) -> None:
        # Latin-1 is the last resort, because it decodes any bytes.
        guess = "latin-1" if self._survey("cp1252").undecodable else "cp1252"
        self.encoding = guess
        self.guessed_encoding = guess
        self._report.notes.append(
            f"The file is not UTF-8, and {guess} is a guess. Another code page would change "
            "only how ids are spelled: set data.encoding if they look wrong."
        )

    def _undecodable_cause(self) -> str:
        return (
            f" is not valid {self.encoding}: the file is damaged or mixes encodings, "
            "or data.encoding must name another one."
        )

    def _survey(self, encoding: str) -> _Survey:
        """Decode the whole file to see how well an encoding fits. A zero byte is refused."""
        first_undecodable_line = None
        undecodable = 0
        outside_ascii = 0
        for first_line, block in self._decoded(encoding):
            if "\0" in block:
                line = _line_of("\0", block, first_line)
                raise InputError(
                    f"line {line} holds a zero byte, so the file is damaged or is neither text "
                    f"nor Parquet. If it is text in another encoding than {encoding}, set "
                    "data.encoding to that."
                )
            if block.isascii():
                continue
            if first_undecodable_line is None and _UNDECODABLE in block:
                first_undecodable_line = _line_of(_UNDECODABLE, block, first_line)
            undecodable += block.count(_UNDECODABLE)
            outside_ascii += len(block) - len(block.encode("ascii", errors="ignore"))
        return _Survey(first_undecodable_line, undecodable, decodable=outside_ascii - undecodable)


def is_zip(path: Path) -> bool:
    _require_file(path)
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).startswith(_ZIP_MAGIC)


def _require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError("this is a folder. Set data.path to the file of interactions in it.")
    if not path.is_file():
        cause = "this is not a regular file" if path.exists() else "there is no such file"
        raise InputError(f"{cause}. Check data.path.")


def _is_parquet(head: bytes) -> bool:
    if not head.startswith(_PARQUET_MAGIC):
        return False
    # An id could start with the same four letters. In Parquet, no letter or digit follows them.
    next_byte = head.removeprefix(_PARQUET_MAGIC)[:1]
    return not next_byte.decode("latin-1").isalnum()


def _as_start(head: bytes, encoding: str) -> str:
    """The first bytes as text, with plain line feeds and without leading blank space."""
    text = head.decode(encoding, errors="ignore")
    return re.sub(r"\r\n?", "\n", text).lstrip("\ufeff \t\n")


def _evident_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes give away, if they do."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and delimiter. Such zeros are
    # many, and nearly all of them are on the same side.
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    are_many = more > len(head) / 8
    are_on_one_side = more > 8 * fewer
    if are_many and are_on_one_side:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _is_variant_of(encoding: str, evident: str) -> bool:
    """Whether an encoding is the evident one, apart from its byte order or its mark."""
    family = evident.removesuffix("-le").removesuffix("-be")
    return codecs.lookup(encoding).name.startswith(family)


def _line_of(character: str, block: str, first_line: int) -> int:
    """The number of the first line of a block that holds the character."""
    before, _, _ = block.partition(character)
    return first_line + before.count("\n")
