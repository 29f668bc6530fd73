"""Splits lines into fields one record at a time, for samples and for irregular stretches."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from flwr_fsl.recsys.reader.report import Report
from flwr_fsl.recsys.reader.source import MAX_LINE, Source
from flwr_fsl.recsys.reader.table import UNIT_SEPARATOR

# As a delimiter, this stands for spaces and tabs alike. No real delimiter is a line end.
BLANKS = "\n"

_SEVERAL_LINES = "Read quoted fields that run over several lines, from"


class Record(NamedTuple):
    """One row of text. It has several lines if a quoted field does, and `line` is the first."""

    line: int
    fields: list[str]


class UsualWidth(NamedTuple):
    """The commonest number of fields, and how many records have it."""

    fields: int
    records: int


def sample_records(text: str, delimiter: str, count: int) -> list[Record]:
    """The first records that hold anything, trimmed. Faults are left for the full read to name."""
    text = _with_single_char(text, delimiter)
    lines = (match[0] for match in re.finditer(r".*\n", text))
    reader = csv.reader(lines, delimiter=_single_char(delimiter), skipinitialspace=True)
    records: list[Record] = []
    line = 1
    with _long_fields():
        for padded in reader:
            fields = [field.strip() for field in padded]
            if any(fields):
                records.append(Record(line, fields))
            if len(records) == count:
                break
            line = reader.line_num + 1
    return records


def usual_width(records: list[Record]) -> UsualWidth:
    """The usual width among the records that split at all. It is zero if none does."""
    widths = Counter(len(record.fields) for record in records if len(record.fields) > 1)
    if not widths:
        return UsualWidth(fields=0, records=0)
    [(fields, count)] = widths.most_common(1)
    return UsualWidth(fields, count)


def transposed(records: list[Record], width: int) -> list[list[str]]:
    """The first `width` columns of the records. A short record adds nothing to the later ones."""
    columns: list[list[str]] = [[] for _ in range(width)]
    for record in records:
        for column, cell in zip(columns, record.fields, strict=False):
            column.append(cell)
    return columns


class Records:
    """The text from a given line on, as blocks that can be split into records.

    Attributes:
        blocks: Runs of whole lines. `split` takes further ones from it while a quote is open.
        char: The one character that is the delimiter in those blocks.
        line: The number of the next line. A caller that parses a block by itself must advance it.
    """

    def __init__(self, source: Source, delimiter: str, line: int, report: Report) -> None:
        self.blocks = _blocks_from(source, delimiter, line)
        self.char = _single_char(delimiter)
        self.line = line
        self._report = report

    def split(self, block: str) -> Iterator[tuple[int, list[str]]]:
        """Yield the first line and the fields of each record of a block.

        These are plain pairs, because making a `Record` of each would slow a large file down.
        """
        waiting = deque(io.StringIO(block))
        # These are the lines that the parser has taken for the record that it is reading.
        taken: list[str] = []
        while waiting:
            try:
                with _long_fields():
                    for fields in self._parser(self._feed(waiting, taken)):
                        if len(taken) > 1:
                            self._check_quoting(taken)
                            self._report.mark(_SEVERAL_LINES, [self.line])
                        yield self.line, fields
                        self.line += len(taken)
                        taken.clear()
            except csv.Error:
                # The line at which the parser gave up may start a sound record, so it goes back.
                if len(taken) > 1:
                    waiting.appendleft(taken.pop())
                yield from self._after_stray_quote(taken)
                taken.clear()

    def _feed(self, waiting: deque[str], taken: list[str]) -> Iterator[str]:
        """Give the parser the waiting lines, and those of further blocks while a record is open."""
        while waiting or taken:
            if not waiting:
                next_block = next(self.blocks, "")
                if not next_block:
                    raise csv.Error("the file ends inside a quote")
                waiting.extend(io.StringIO(next_block))
            text = waiting.popleft()
            taken.append(text)
            yield text

    def _check_quoting(self, lines: list[str]) -> None:
        """Raise csv.Error unless a record of several lines is quoted exactly as the standard says.

        A stray quote swallows the rows after it, and would otherwise pass for such a record.
        """
        next(self._parser(lines, strict=True))

    def _after_stray_quote(self, swallowed: list[str]) -> Iterator[tuple[int, list[str]]]:
        """Reject the line with the stray quote, and read each line that it swallowed by itself.

        Starting over at the next line instead could take a pass over the file for each such quote.
        """
        with _long_fields():
            for index, text in enumerate(swallowed):
                fields = next(self._parser([text]))
                # A field keeps the line's end only if its quote is still open there.
                leaves_quote_open = fields and fields[-1].endswith("\n")
                if index == 0 or leaves_quote_open:
                    cause = " opens a quote that is not closed at the end of a field. Close it."
                    self._report.reject([self.line], cause)
                else:
                    yield self.line, fields
                self.line += 1

    def _parser(self, lines: Iterable[str], strict: bool = False) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self.char, skipinitialspace=True, strict=strict)


def _blocks_from(source: Source, delimiter: str, first_line: int) -> Iterator[str]:
    """The source's blocks from `first_line` on, which must lie in the first of them."""
    for index, block in enumerate(source.blocks()):
        if index == 0:
            block = block.split("\n", maxsplit=first_line - 1)[-1]
        yield _with_single_char(block, delimiter)


def _single_char(delimiter: str) -> str:
    """The one byte that stands for a delimiter such as `::`, since parsers take no more."""
    if delimiter == BLANKS:
        return " "
    if len(delimiter.encode()) == 1:
        return delimiter
    return UNIT_SEPARATOR


def _with_single_char(text: str, delimiter: str) -> str:
    """The text with `_single_char(delimiter)` in place of the delimiter."""
    if delimiter == BLANKS:
        return text.replace("\t", " ").replace("\xa0", " ")
    char = _single_char(delimiter)
    return text if char == delimiter else text.replace(delimiter, char)


@contextmanager
def _long_fields() -> Iterator[None]:
    """Lift the csv module's limit on a field, which is global and too low for some reviews."""
    before = csv.field_size_limit(2 * MAX_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(before)
