"""Splits lines into fields one record at a time, for samples and for irregular stretches."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.source import MAX_LINE

Record = tuple[int, list[str]]  # The first line of a record, and its fields.


def single(text: str, delimiter: str) -> tuple[str, str]:
    """Rewrite a delimiter such as `::` as one character, which is all that parsers take."""
    if len(delimiter.encode()) == 1:
        return text, delimiter
    return text.replace(delimiter, "\x1f"), "\x1f"


@contextmanager
def long_fields() -> Iterator[None]:
    """Lift the csv module's limit, which is global and below the length of some reviews."""
    before = csv.field_size_limit(2 * MAX_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def sample_records(text: str, delimiter: str, count: int) -> list[Record]:
    """The first records that hold anything, trimmed. Faults are left for the full read to name."""
    text, char = single(text, delimiter)
    reader = csv.reader(io.StringIO(text), delimiter=char, skipinitialspace=True)
    records: list[Record] = []
    line = 1
    for fields in reader:
        if any(fields := [field.strip() for field in fields]):
            records.append((line, fields))
        if len(records) == count:
            break
        line = reader.line_num + 1
    return records


class Records:
    """The records of a block, and of further blocks for as long as a quote stays open."""

    def __init__(self, block: str, more: Iterator[str], char: str, line: int) -> None:
        self.line = line  # The next line to be read.
        self.spanning: list[int] = []  # Where records of several lines start.
        self._block, self._more, self._char = block, more, char
        self._raw: list[str] = []

    def __iter__(self) -> Iterator[Record]:
        raw = self._raw
        try:
            for fields in csv.reader(self._lines(), delimiter=self._char, skipinitialspace=True):
                if len(raw) > 1:
                    # A stray quote swallows the rows after it, so here the quoting must be exact.
                    next(csv.reader(raw, delimiter=self._char, skipinitialspace=True, strict=True))
                    self.spanning.append(self.line)
                yield self.line, fields
                self.line += len(raw)
                raw.clear()
        except csv.Error:
            raise self._open_quote() from None

    def _lines(self) -> Iterator[str]:
        block: str | None = self._block
        while block is not None:
            for line in io.StringIO(block):
                self._raw.append(line)
                yield line
            if not self._raw:
                return
            block = next(self._more, None)
        raise self._open_quote()

    def _open_quote(self) -> InputError:
        return InputError(
            f"line {self.line} opens a quote that is not closed at the end of a field. "
            "Close or remove it."
        )
