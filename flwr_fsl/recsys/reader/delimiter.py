"""Finds the delimiter from the top of a text file, for a table or for lists by user."""

import re

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader.cells import is_header, is_value
from flwr_fsl.recsys.reader.options import DELIMITERS, Choices, delimiter_text
from flwr_fsl.recsys.reader.records import Record, sample_records, usual_width
from flwr_fsl.recsys.reader.table import SAMPLE

# A header among so many first records settles the delimiter.
_HEADER_WITHIN = 50
# A delimiter with this share of the best one's votes is its rival.
_RIVAL_SHARE = 0.6
# These two hardly ever occur inside a value, so they win against any rival.
_SURE_DELIMITERS = ("::", "\t")


def stated_delimiter(text: str, delimiter: str | None) -> str | None:
    """The delimiter that data.delimiter or the file's first line states, if either does.

    Text that holds nothing but delimiters is refused.
    """
    if not text.strip(" \t\n"):
        raise InputError("the file is empty.")
    if not text.strip(' \t\n,;|"'):
        raise InputError("the file has only empty rows.")
    if delimiter:
        return delimiter_text(delimiter)
    # Excel takes a first line such as `sep=;` to declare the delimiter.
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    return declared[1] if declared else None


def table_delimiter(text: str, choices: Choices) -> str:
    """The delimiter that reveals a header, or else that gives the most rows of one width."""
    samples = {each: sample_records(text, each, SAMPLE) for each in DELIMITERS.values()}
    for delimiter, records in samples.items():
        top = records[:_HEADER_WITHIN]
        if delimiter != " " and any(is_header(record.fields, choices) for record in top):
            return delimiter

    votes = {delimiter: usual_width(records).records for delimiter, records in samples.items()}
    space_votes = votes.pop(" ")
    most_votes = max(votes.values())
    if _spaces_win(space_votes, most_votes):
        return " "
    enough_votes = _RIVAL_SHARE * most_votes
    # The contenders are in the order of `DELIMITERS`, so the first is the preferred one.
    preferred, *rivals = [delimiter for delimiter in votes if votes[delimiter] >= enough_votes]
    if preferred not in _SURE_DELIMITERS:
        for rival in rivals:
            _refuse_if_both_split(samples[preferred], preferred, rival, enough_votes)
    return preferred


def lists_delimiter(text: str, sample_size: int) -> str:
    """The delimiter that the most lines hold. With lists, the number of fields says nothing."""
    top = [line.strip() for line in text.split("\n", maxsplit=sample_size)[:sample_size]]
    lines = [line for line in top if not line.startswith(("#", "%"))]
    votes = {}
    for delimiter in DELIMITERS.values():
        votes[delimiter] = len([line for line in lines if delimiter in line])
    space_votes = votes.pop(" ")
    best = max(votes, key=lambda delimiter: votes[delimiter])
    if _spaces_win(space_votes, votes[best]):
        return " "
    if best == "\t" and _has_spaces_between_numbers(lines):
        return " "
    return best


def _spaces_win(space_votes: int, best_other_votes: int) -> bool:
    """Spaces occur in titles, dates and ids, so they win only with over twice any other's votes."""
    return best_other_votes == 0 or space_votes > 2 * best_other_votes


def _refuse_if_both_split(
    records: list[Record], delimiter: str, rival: str, enough_votes: float
) -> None:
    """Refuse records that were split at `delimiter` if many of their cells still hold `rival`."""
    cells_with_rival = 0
    for record in records:
        for cell in record.fields:
            # A comma that is a decimal mark or a part of a date does not count.
            if rival in cell and not is_value(cell):
                cells_with_rival += 1
    if cells_with_rival >= enough_votes:
        raise InputError(
            f"line {records[0].line} and those below split at both {delimiter!r} and "
            f"{rival!r}. Set data.delimiter to semicolon, pipe or comma."
        )


def _has_spaces_between_numbers(lines: list[str]) -> bool:
    """Whether the lines are like `1<tab>7 8 9`, in which a space separates as a tab does."""
    only_numbers = [line for line in lines if re.fullmatch(r"[\d\s]*", line)]
    most_are_numbers = 2 * len(only_numbers) > len(lines)
    # The first line is left out, because it may be a title.
    return most_are_numbers and any(re.search(r"\d +\d", line) for line in lines[1:])
