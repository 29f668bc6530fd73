"""Splits lines into fields one record at a time, for samples and for irregular stretches."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from flwr_fsl.recsys.reader.report import Report
from flwr_fsl.recsys.reader.source import MAX_LINE, Source

Record = tuple[int, list[str]]  # The first line of a record, and its fields.
BLANKS = "\n"  # As a delimiter: spaces and tabs alike. No key can name a line end.


def single(text: str, delimiter: str) -> tuple[str, str]:
    """Rewrite a delimiter such as `::` as one character, which is all that parsers take."""
    if delimiter == BLANKS:
        return text.replace("\t", " ").replace("\xa0", " "), " "
    if len(delimiter.encode()) == 1:
        return text, delimiter
    return text.replace(delimiter, "\x1f"), "\x1f"


@contextmanager
def _long_fields() -> Iterator[None]:
    """Lift the csv module's limit, which is global and below the length of some reviews."""
    before = csv.field_size_limit(2 * MAX_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def sample_records(text: str, delimiter: str, count: int) -> list[Record]:
    """The first records that hold anything, trimmed. Faults are left for the full read to name."""
    text, char = single(text, delimiter)
    lines = (match[0] for match in re.finditer(r".*\n", text))
    reader = csv.reader(lines, delimiter=char, skipinitialspace=True)
    records: list[Record] = []
    line = 1
    with _long_fields():
        for fields in reader:
            if any(fields := [field.strip() for field in fields]):
                records.append((line, fields))
            if len(records) == count:
                break
            line = reader.line_num + 1
    return records


def transposed(records: list[Record], width: int) -> list[list[str]]:
    columns: list[list[str]] = [[] for _ in range(width)]
    for _, row in records:
        for column, cell in zip(columns, row, strict=False):
            column.append(cell)
    return columns


class Records:
    """The text from a given line on, as blocks that can be split into records."""

    def __init__(self, source: Source, delimiter: str, line: int, report: Report) -> None:
        self.line = line  # The next line to be read.
        self.char = single("", delimiter)[1]
        self.blocks = self._blocks(source, delimiter, line)
        self._report = report

    def split(self, block: str) -> Iterator[Record]:
        """The records of a block, and of further blocks for as long as a quote stays open."""
        waiting, raw = deque(io.StringIO(block)), list[str]()

        def lines() -> Iterator[str]:
            while waiting or raw:
                waiting.extend(() if waiting else io.StringIO(next(self.blocks, "")))
                if not waiting:
                    raise csv.Error
                raw.append(waiting.popleft())
                yield raw[-1]

        while waiting:
            try:
                with _long_fields():
                    for fields in self._reader(lines()):
                        if len(raw) > 1:
                            # A stray quote swallows the rows after it, so quoting must be exact.
                            next(self._reader(raw, strict=True))
                            what = "Read quoted fields that run over several lines, from"
                            self._report.mark(what, [self.line])
                        yield self.line, fields
                        self.line += len(raw)
                        raw.clear()
            except csv.Error:
                if len(raw) > 1:
                    waiting.appendleft(raw.pop())
                yield from self._one_by_one(raw)
                raw.clear()

    def _one_by_one(self, swallowed: list[str]) -> Iterator[Record]:
        """Starting over after each stray quote could take a pass over the file for each."""
        with _long_fields():
            for index, text in enumerate(swallowed):
                fields = next(self._reader([text]))
                if index == 0 or (fields and fields[-1].endswith("\n")):
                    cause = " opens a quote that is not closed at the end of a field. Close it."
                    self._report.reject([self.line], cause)
                else:
                    yield self.line, fields
                self.line += 1

    def _reader(self, lines: Iterable[str], strict: bool = False) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self.char, skipinitialspace=True, strict=strict)

    @staticmethod
    def _blocks(source: Source, delimiter: str, line: int) -> Iterator[str]:
        for index, block in enumerate(source.blocks()):
            yield single(block if index else block.split("\n", line - 1)[-1], delimiter)[0]
