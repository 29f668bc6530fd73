"""Converts a column of dates to seconds since 1970. Dates without a zone count as UTC."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.table import UNIT_SEPARATOR, Column, position_of_first

_Seconds: TypeAlias = NDArray[np.float64]

# Arrow is asked to read ISO 8601 as each of these types in turn.
_ISO_TYPES = (
    pa.timestamp("us"),
    pa.timestamp("ns"),
    pa.timestamp("us", tz="UTC"),
    pa.timestamp("ns", tz="UTC"),
)
_TICKS_PER_SECOND = {"us": 1e6, "ns": 1e9}

# A day's shape is a pattern that it fits once its punctuation has become spaces. The shape picks
# the format, because strptime is slow to try many formats in turn.
_CLEAR_SHAPES = {
    r"\d{4} \d+ \d+": "%Y %m %d",
    r"\d+ [a-z]{3} \d{4}": "%d %b %Y",
    r"\d+ [a-z]+ \d{4}": "%d %B %Y",
    r"[a-z]{3} \d+ \d+": "%b %d %Y",
    r"[a-z]+ \d+ \d+": "%B %d %Y",
    r"\d+ [a-z]{3} \d\d": "%d %b %y",
    r"\d{8}": "%Y%m%d",
}
# The format of these two shapes depends on the order in which a country writes its dates.
_LONG_YEAR = r"\d+ \d+ \d{4}"
_SHORT_YEAR = r"\d+ \d+ \d\d"
_FORMATS_BY_ORDER = {
    "day first": _CLEAR_SHAPES | {_LONG_YEAR: "%d %m %Y", _SHORT_YEAR: "%d %m %y"},
    "month first": _CLEAR_SHAPES | {_LONG_YEAR: "%m %d %Y", _SHORT_YEAR: "%m %d %y"},
    "year first": _CLEAR_SHAPES | {_SHORT_YEAR: "%y %m %d"},
}
_SHAPES = [*_CLEAR_SHAPES, _LONG_YEAR, _SHORT_YEAR]
_ANY_SHAPE = re.compile("|".join(f"({shape})" for shape in _SHAPES), re.IGNORECASE)
_NO_SHAPE = ""

_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?|60))?\s*+"
    r"(?:(?P<half>[ap])\.?m\.?)?\s*+"
    r"(?P<utc>z|utc|gmt)?\s*+"
    r"(?:(?P<sign>[+-])(?P<zone_hour>[01]\d):?(?P<zone_minute>[0-5]\d)?)?",
    re.IGNORECASE,
)
# This finds the end of a strptime format that describes a time of day such as `_CLOCK` reads.
_CLOCK_FORMAT = re.compile(r"[ T,]+%[HI]:%M(:%S)?([.,]%f)?( ?%p)?( ?%z|Z)?$")
_REMEDY = "set data.date_format, such as '%d/%m/%Y' or '%m/%d/%Y'"


def to_seconds(column: Column, date_format: str | None) -> _Seconds:
    """Each row's time, (rows,). Without `date_format`, the whole column decides on the format."""
    if pa.types.is_temporal(column.values.type):
        column.reject(np.array(column.values.is_null()), "is empty")
        return _timestamp_seconds(column.values.cast(pa.timestamp("us"), safe=False))
    texts = column.values.cast(pa.string()).fill_null("")

    day_format = None
    if date_format is None:
        iso_seconds = _read_iso(texts)
        if iso_seconds is not None:
            return iso_seconds
    else:
        day_format = _CLOCK_FORMAT.sub("", date_format)
        has_unusual_clock = re.search("%[HIXc]", day_format)
        if has_unusual_clock:
            return _read_with_format(column.distinct(texts), date_format)

    # Days and clock times each repeat often, so Python parses few of them even in a large file.
    days, clocks = _split_off_clocks(texts)
    if day_format:
        seconds = _read_with_format(column.distinct(days), day_format)
    else:
        seconds = _read_days(column.distinct(days))
    seconds += _read_clocks(column.distinct(clocks))
    return seconds


def _read_iso(texts: pa.ChunkedArray) -> _Seconds | None:
    """Let Arrow read the column, which is quickest. Returns None unless all of it is ISO 8601."""
    for timestamp_type in _ISO_TYPES:
        with suppress(pa.ArrowInvalid):
            # The first value is tried alone, because Arrow is slow to fail on many values.
            texts[:1].cast(timestamp_type)
            return _timestamp_seconds(texts.cast(timestamp_type))
    return None


def _timestamp_seconds(timestamps: pa.ChunkedArray) -> _Seconds:
    ticks: NDArray[np.int64] = timestamps.cast(pa.int64()).fill_null(0).to_numpy()
    return ticks / _TICKS_PER_SECOND[timestamps.type.unit]


def _split_off_clocks(texts: pa.ChunkedArray) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """Split each text into its day and its time of day, which is empty if it has none."""
    days = []
    clocks = []
    for chunk in texts.chunks:
        marked = pc.replace_substring_regex(
            chunk, r"[ Tt,_]+(\d\d?:)", rf"{UNIT_SEPARATOR}\1", max_replacements=1
        )
        # One more separator at the end gives two parts even to a text that has no time of day.
        padded = pc.binary_join_element_wise(marked, "", UNIT_SEPARATOR)
        parts = pc.split_pattern(padded, UNIT_SEPARATOR)
        days.append(pc.list_element(parts, 0))
        clocks.append(pc.list_element(parts, 1))
    return pa.chunked_array(days), pa.chunked_array(clocks)


def _read_with_format(column: Column, date_format: str) -> _Seconds:
    seconds = np.array([_parse(text, date_format) for text in column.values.to_pylist()])
    column.reject(np.isnan(seconds), f"does not match data.date_format ({date_format})")
    return column.per_row(seconds)


def _format_for(day: str) -> str:
    """The remedy for a day whose order is in doubt, with formats that have its marks and year."""
    parts = re.fullmatch(r"\d\d?(\D+)\d\d?(\D+)(\d\d)?\d\d", day)
    if parts is None:
        return _REMEDY
    first_mark, second_mark, century = parts.groups()
    year = "%Y" if century else "%y"
    day_first = f"%d{first_mark}%m{second_mark}{year}"
    month_first = f"%m{first_mark}%d{second_mark}{year}"
    return f"set data.date_format, such as '{day_first}' or '{month_first}'"


def _read_days(column: Column) -> _Seconds:
    """Read days in the one order that fits them all, and refuse them if that is in doubt."""
    readings = _readings_by_order(column)
    is_date = np.zeros(len(column.values), bool)
    for seconds in readings.values():
        is_date |= ~np.isnan(seconds)
    column.reject(~is_date, f"is no number, and no date in a known form ({_REMEDY})")

    misfits = {order: is_date & np.isnan(seconds) for order, seconds in readings.items()}
    fitting_orders = [order for order in readings if not misfits[order].any()]
    if not fitting_orders:
        # The message points to the row at which the last of the orders stops fitting.
        latest_misfits = max(misfits.values(), key=position_of_first)
        cause = "is in another order than the dates above it"
        raise column.refusal(latest_misfits, cause)

    order, *other_orders = fitting_orders
    for other in other_orders:
        unclear = is_date & (readings[other] != readings[order])
        if unclear.any():
            day = column.values[position_of_first(unclear)].as_py()
            cause = f"may be {order} or {other}, and no row settles it ({_format_for(day)})"
            raise column.refusal(unclear, cause)
    if not other_orders:
        column.report.notes.append(f"Dates were read {order}.")
    return column.per_row(readings[order])


def _readings_by_order(column: Column) -> dict[str, _Seconds]:
    """The seconds of each distinct day in each possible order, with NaN where it does not fit."""
    days = [_bare_day(text) for text in column.values.to_pylist()]
    shapes = [_shape_of(day) for day in days]
    has_shape = np.array([shape != _NO_SHAPE for shape in shapes], bool)
    has_points = column.matches(r"^\d\d?\. ?\d\d?\. ?\d+$")
    # Only countries that put the day first write their dates with points.
    orders = ["day first"] if has_points[has_shape].all() else list(_FORMATS_BY_ORDER)

    readings = {}
    for order in orders:
        formats = _FORMATS_BY_ORDER[order]
        seconds = [_parse(day, formats.get(shape)) for day, shape in zip(days, shapes, strict=True)]
        readings[order] = np.array(seconds)
    return readings


def _bare_day(text: str) -> str:
    """A day without its weekday, and with one space in place of any punctuation."""
    without_weekday = _WEEKDAY.sub("", text)
    return re.sub(r"[-/.,\s]+", " ", without_weekday).strip()


def _shape_of(day: str) -> str:
    match = _ANY_SHAPE.fullmatch(day)
    if match is None or match.lastindex is None:
        return _NO_SHAPE
    # The pattern has one group for each shape, and groups are numbered from 1.
    return _SHAPES[match.lastindex - 1]


def _parse(text: str, date_format: str | None) -> float:
    """Seconds since 1970, or NaN if there is no format or the text does not fit it."""
    if not date_format:
        return np.nan
    try:
        date = datetime.strptime(text, date_format)
        if date.tzinfo is None:
            date = date.replace(tzinfo=UTC)
        return date.timestamp()
    except (ValueError, re.error):
        return np.nan


def _read_clocks(column: Column) -> _Seconds:
    """Each row's seconds after midnight in UTC. An empty time of day counts as midnight."""
    seconds = np.full(len(column.values), np.nan)
    has_zone = np.zeros(len(column.values), bool)
    for code, text in enumerate(column.values.to_pylist()):
        clock = _CLOCK.fullmatch(text or "0:00")
        if clock and _has_valid_hour(clock):
            seconds[code] = _clock_seconds(clock)
            has_zone[code] = bool(clock["utc"] or clock["sign"])
    is_broken = np.isnan(seconds)
    column.reject(is_broken, "is not a time of day with an optional offset such as +01:00")

    is_filled = column.matches(".")
    lacks_zone = is_filled & ~is_broken & ~has_zone
    if has_zone.any() and lacks_zone.any():
        later_kind = max(has_zone, lacks_zone, key=position_of_first)
        cause = "and those above it cannot be ordered, as only some have a time zone"
        raise column.refusal(later_kind, cause)
    return column.per_row(seconds)


def _has_valid_hour(clock: re.Match[str]) -> bool:
    last_hour = 12 if clock["half"] else 23
    return int(clock["hour"]) <= last_hour


def _clock_seconds(clock: re.Match[str]) -> float:
    hour, minute, second, half, _, sign, zone_hour, zone_minute = clock.groups(default="0")
    hours = int(hour)
    if half in ("a", "A"):
        hours = hours % 12
    elif half in ("p", "P"):
        hours = hours % 12 + 12
    minutes_ahead_of_utc = 60 * int(zone_hour) + int(zone_minute)
    if sign == "-":
        minutes_ahead_of_utc = -minutes_ahead_of_utc
    minutes = 60 * hours + int(minute) - minutes_ahead_of_utc
    return 60 * minutes + float(second.replace(",", "."))
