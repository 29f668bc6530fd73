"""Converts a column of dates to seconds since 1970. Dates without a zone count as UTC."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flwr_fsl.recsys.reader.numbers import bad_value
from flwr_fsl.recsys.reader.table import BadValueError, show

_PLAIN = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y%m%d")
_ORDERS = {
    "day first": ("%d %m %Y", "%d %m %y"),
    "month first": ("%m %d %Y", "%m %d %y"),
    "year first": ("%y %m %d",),
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+", re.IGNORECASE)
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?|60))?\s*(?:([ap])\.?m\.?)?\s*"
    r"(z|utc|gmt)?\s*(?:([+-])([01]\d):?([0-5]\d)?)?",
    re.IGNORECASE,
)
_CLOCK_FORMAT = re.compile(r"[ T,]+%[HI]:%M(:%S)?([.,]%f)?( ?%p)?( ?%z|Z)?$")


def to_seconds(
    values: pa.ChunkedArray, date_format: str | None, notes: list[str]
) -> NDArray[np.float64]:
    if values.null_count:
        raise bad_value(values, pc.index(values.is_null(), True).as_py(), "time", "is empty")
    if pa.types.is_temporal(values.type):
        return _stamps(values.cast(pa.timestamp("us"), safe=False))
    values = values.cast(pa.string())
    if date_format is None:
        for zone in (None, "UTC"):
            for unit in ("us", "ns"):
                with suppress(pa.ArrowInvalid):
                    values[:1].cast(pa.timestamp(unit, zone))  # Arrow is slow to fail on many.
                    return _stamps(values.cast(pa.timestamp(unit, zone)))
    day_format = date_format and _CLOCK_FORMAT.sub("", date_format)
    if day_format and re.search("%[HIXc]", day_format):
        return _days(values, date_format, notes)
    # Days and clock times each repeat often, so Python parses few of them even in a large file.
    days, clocks = [], []
    for chunk in values.chunks:
        marked = pc.replace_substring_regex(
            chunk, r"[ Tt,_]+(\d\d?:)", "\x1f\\1", max_replacements=1
        )
        parts = pc.split_pattern(pc.binary_join_element_wise(marked, "", "\x1f"), "\x1f")
        days.append(pc.list_element(parts, 0))
        clocks.append(pc.list_element(parts, 1))
    seconds = _days(pa.chunked_array(days), day_format, notes)
    seconds += _clocks(pa.chunked_array(clocks))
    return seconds


def _stamps(values: pa.ChunkedArray) -> NDArray[np.float64]:
    ticks: NDArray[np.int64] = values.cast(pa.int64()).to_numpy()
    return ticks / (1e6 if values.type.unit == "us" else 1e9)


def _distinct(values: pa.ChunkedArray) -> tuple[NDArray[np.int32], list[str]]:
    coded = values.dictionary_encode().combine_chunks()
    return coded.indices.to_numpy(), coded.dictionary.to_pylist()


def _days(
    values: pa.ChunkedArray, date_format: str | None, notes: list[str]
) -> NDArray[np.float64]:
    codes, texts = _distinct(values)
    if date_format:
        readings = {f"as {date_format}": _parse(texts, (date_format,))}
    else:
        bare = [re.sub(r"[-/.,\s]+", " ", _WEEKDAY.sub("", text)).strip() for text in texts]
        # Only the day-first countries write dates with points.
        dotted = all(re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d+", text) for text in texts)
        orders = ["day first"] if dotted else list(_ORDERS)
        readings = {order: _parse(bare, _PLAIN + _ORDERS[order]) for order in orders}
    furthest = max(map(len, readings.values()))
    if furthest < len(texts):
        cause = (
            f"does not match data.date_format ({date_format})"
            if date_format
            else "is no number, or no date in a known form that fits the rows above "
            "(data.date_format takes one such as '%d/%m/%Y')"
        )
        raise bad_value(values, int(np.argmax(codes == furthest)), "time", cause)
    (order, seconds), *others = ((o, s) for o, s in readings.items() if len(s) == len(texts))
    for other, rival in others:
        if rival != seconds:
            code = int(np.argmax(np.not_equal(rival, seconds)))
            raise BadValueError(
                int(np.argmax(codes == code)),
                f"the date {show(texts[code])} may be {order} or {other}, and no row settles it. "
                "Set data.date_format, for example to '%d/%m/%Y' or '%m/%d/%Y'.",
            )
    if not others:
        notes.append(f"Dates were read {order}.")
    return np.array(seconds)[codes]


def _parse(texts: list[str], formats: tuple[str, ...]) -> list[float]:
    """Parse texts up to the first that fits none of the formats."""
    seconds: list[float] = []
    last = formats[0]
    for text in texts:
        for form in (last, *formats):
            with suppress(ValueError, re.error):
                date = datetime.strptime(text, form)
                seconds.append(date.replace(tzinfo=date.tzinfo or UTC).timestamp())
                last = form
                break
        else:
            break
    return seconds


def _clocks(values: pa.ChunkedArray) -> NDArray[np.float64]:
    codes, texts = _distinct(values)
    seconds = np.zeros(len(texts))
    zoned: set[bool] = set()
    for code, text in enumerate(texts):
        if not text:
            continue
        match = _CLOCK.fullmatch(text)
        if not match or int(match[1]) > (12 if match[4] else 23):
            cause = "is not a time of day with an optional offset such as +01:00"
            raise bad_value(values, int(np.argmax(codes == code)), "time", cause)
        hour, minute, second, half, utc, sign, zone_hour, zone_minute = match.groups("")
        zoned.add(bool(utc or sign))
        if len(zoned) > 1:
            cause = "and those above it cannot be ordered, as only some have a time zone"
            raise bad_value(values, int(np.argmax(codes == code)), "time", cause)
        hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
        offset = (60 * int(zone_hour or 0) + int(zone_minute or 0)) * (-1 if sign == "-" else 1)
        minutes = 60 * hours + int(minute) - offset
        seconds[code] = 60 * minutes + float(second.replace(",", ".") or 0)
    return seconds[codes]
