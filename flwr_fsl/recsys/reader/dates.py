"""Converts a column of dates to seconds since 1970. Dates without a zone count as UTC."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.table import Column

# The shape of a date picks its format, as strptime is slow to try many in turn.
_PLAIN = {
    r"\d{4} \d+ \d+": "%Y %m %d",
    r"\d+ [a-z]{3} \d{4}": "%d %b %Y",
    r"\d+ [a-z]+ \d{4}": "%d %B %Y",
    r"[a-z]{3} \d+ \d+": "%b %d %Y",
    r"[a-z]+ \d+ \d+": "%B %d %Y",
    r"\d+ [a-z]{3} \d\d": "%d %b %y",
    r"\d{8}": "%Y%m%d",
}
_LONG, _SHORT = r"\d+ \d+ \d{4}", r"\d+ \d+ \d\d"
_ORDERS = {
    "day first": _PLAIN | {_LONG: "%d %m %Y", _SHORT: "%d %m %y"},
    "month first": _PLAIN | {_LONG: "%m %d %Y", _SHORT: "%m %d %y"},
    "year first": _PLAIN | {_SHORT: "%y %m %d"},
}
_SHAPES = list(_ORDERS["day first"])
_SHAPE = re.compile("|".join(f"({shape})" for shape in _SHAPES), re.IGNORECASE)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+", re.IGNORECASE)
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?|60))?\s*+(?:([ap])\.?m\.?)?\s*+"
    r"(z|utc|gmt)?\s*+(?:([+-])([01]\d):?([0-5]\d)?)?",
    re.IGNORECASE,
)
_CLOCK_FORMAT = re.compile(r"[ T,]+%[HI]:%M(:%S)?([.,]%f)?( ?%p)?( ?%z|Z)?$")
_REMEDY = "set data.date_format, such as '%d/%m/%Y' or '%m/%d/%Y'"


def to_seconds(column: Column, date_format: str | None) -> NDArray[np.float64]:
    if pa.types.is_temporal(column.values.type):
        column.reject(np.array(column.values.is_null()), "is empty")
        return _stamps(column.values.cast(pa.timestamp("us"), safe=False))
    values = column.values.cast(pa.string()).fill_null("")
    if date_format is None:
        for kind in (pa.timestamp(unit, zone) for zone in (None, "UTC") for unit in ("us", "ns")):
            with suppress(pa.ArrowInvalid):
                values[:1].cast(kind)  # Arrow is slow to fail on many.
                return _stamps(values.cast(kind))
    day_format = date_format and _CLOCK_FORMAT.sub("", date_format)
    if day_format and re.search("%[HIXc]", day_format):
        return _days(column.distinct(values), date_format)
    # Days and clock times each repeat often, so Python parses few of them even in a large file.
    days, clocks = [], []
    for chunk in values.chunks:
        marked = pc.replace_substring_regex(
            chunk, r"[ Tt,_]+(\d\d?:)", "\x1f\\1", max_replacements=1
        )
        parts = pc.split_pattern(pc.binary_join_element_wise(marked, "", "\x1f"), "\x1f")
        days.append(pc.list_element(parts, 0))
        clocks.append(pc.list_element(parts, 1))
    seconds = _days(column.distinct(pa.chunked_array(days)), day_format)
    seconds += _clocks(column.distinct(pa.chunked_array(clocks)))
    return seconds


def _stamps(values: pa.ChunkedArray) -> NDArray[np.float64]:
    ticks: NDArray[np.int64] = values.cast(pa.int64()).fill_null(0).to_numpy()
    return ticks / (1e6 if values.type.unit == "us" else 1e9)


def _days(column: Column, date_format: str | None) -> NDArray[np.float64]:
    texts: list[str] = column.values.to_pylist()
    if date_format:
        seconds = np.array([_parse(text, date_format) for text in texts])
        column.reject(np.isnan(seconds), f"does not match data.date_format ({date_format})")
        return column.per_row(seconds)
    bare = [re.sub(r"[-/.,\s]+", " ", _WEEKDAY.sub("", text)).strip() for text in texts]
    shapes = [m and _SHAPES[(m.lastindex or 0) - 1] for m in map(_SHAPE.fullmatch, bare)]
    # Only the day-first countries write dates with points.
    dotted = column.matches(r"^\d\d?\. ?\d\d?\. ?\d+$")[np.array(shapes, bool)].all()
    readings = {
        order: np.array(
            [_parse(t, formats.get(s or "")) for t, s in zip(bare, shapes, strict=True)]
        )
        for order, formats in list(_ORDERS.items())[: 1 if dotted else None]
    }
    dates = np.asarray(~np.isnan(list(readings.values())).all(axis=0))
    column.reject(~dates, f"is no number, and no date in a known form ({_REMEDY})")
    fits = [order for order, seconds in readings.items() if not np.isnan(seconds[dates]).any()]
    if not fits:
        unfit = max((np.isnan(s) & dates for s in readings.values()), key=np.ndarray.argmax)
        raise column.refusal(unfit, f"is in another order than the dates above it ({_REMEDY})")
    seconds = readings[fits[0]]
    for other in fits[1:]:
        if (unclear := dates & (readings[other] != seconds)).any():
            cause = f"may be {fits[0]} or {other}, and no row settles it ({_REMEDY})"
            raise column.refusal(unclear, cause)
    if len(fits) == 1:
        column.report.notes.append(f"Dates were read {fits[0]}.")
    return column.per_row(seconds)


def _parse(text: str, form: str | None) -> float:
    if form:
        with suppress(ValueError, re.error):
            date = datetime.strptime(text, form)
            return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    return np.nan


def _clocks(column: Column) -> NDArray[np.float64]:
    seconds, zoned = np.zeros(len(column.values)), np.zeros(len(column.values), bool)
    for code, text in enumerate(column.values.to_pylist()):
        match = _CLOCK.fullmatch(text or "0:00")
        if not match or int(match[1]) > (12 if match[4] else 23):
            seconds[code] = np.nan
            continue
        hour, minute, second, half, utc, sign, zone_hour, zone_minute = match.groups("")
        zoned[code] = bool(utc or sign)
        hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
        offset = (60 * int(zone_hour or 0) + int(zone_minute or 0)) * (-1 if sign == "-" else 1)
        minutes = 60 * hours + int(minute) - offset
        seconds[code] = 60 * minutes + float(second.replace(",", ".") or 0)
    column.reject(np.isnan(seconds), "is not a time of day with an optional offset such as +01:00")
    local = ~zoned & ~np.isnan(seconds) & column.matches(".")
    if zoned.any() and local.any():
        cause = "and those above it cannot be ordered, as only some have a time zone"
        raise column.refusal(max(zoned, local, key=np.ndarray.argmax), cause)
    return column.per_row(seconds)
