"""The counts and metrics that ride beside a masked vector, so that only their sums are seen.

A tally has the same length for every client. Even the metrics' names are summed, so a client
without data sends nothing that sets it apart. A tally is an array of *slots*, in three lengths:

    SHORT           an example count. A union, a selection and a weighing carry no more
    LONG            also the metrics' names and values, for an evaluation
    write_length    also four slots for each array, which say how well fixed point served it
"""

import json
import math
import zlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Source

Metrics: TypeAlias = Mapping[str, float | list[float]]

FIELD = Field(2**61 - 1)
MAX_EXAMPLES = 2**40
MAX_VALUES = 256
MAX_NAME_BYTES = 1500

# A metric's coarse part counts units of 1 / SCALE.
SCALE = 2**20
# The rest of a metric, and the fraction of a count, are in units of 1 / _FINE of the coarse part's.
_FINE = 2**40
# A slot has five bytes of the names, because the sum of the largest round adds 16 bits to that.
_NAME_BYTES_PER_SLOT = 5
_CRC_BYTES = 4
# A slot can also hold three counters of clients, as digits to this base.
_COUNTER_BASE = 2**16
_COUNTERS_PER_SLOT = 3

EXAMPLES = 0  # the whole part of the example count
UNCOUNTED = 1  # the clients whose count is unknown, or is not the one that they declared
_FRACTION = 2  # the fraction of the example count
SHORT = 3

_REPORTERS = 3  # the clients that report metrics
_DECAYED = 4  # the clients whose handlers applied weight decay to undeclared rows
_NAMES = slice(5, 5 + MAX_NAME_BYTES // _NAME_BYTES_PER_SLOT)
# A metric has a coarse part and the rest, so that both 1e6 and 3e-9 keep their digits.
_VALUES = slice(_NAMES.stop, _NAMES.stop + MAX_VALUES)
_RESTS = slice(_VALUES.stop, _VALUES.stop + MAX_VALUES)
# For each metric, a counter has the clients that could not encode it.
_UNUSABLE = slice(_RESTS.stop, _RESTS.stop + math.ceil(MAX_VALUES / _COUNTERS_PER_SLOT))
FIRST_VALUE = _VALUES.start
LONG = _UNUSABLE.stop

# These are the places within one array's slots.
CLIPPED = 0  # the increments that were clipped
CLAMPED = 1  # the weights that were clamped
ERROR = 2  # the mean squared rounding error
STEP = 3  # the mean squared weighted increment
_SLOTS_PER_ARRAY = 4


class Totals(NamedTuple):
    """What a summed tally says."""

    examples: float
    metrics: dict[str, float | list[float]] | None  # None if the clients' names differ
    decayed: bool  # whether some handler applied weight decay to undeclared rows


def write_length(arrays: int) -> int:
    """The slots of a write's tally, for a model of so many arrays."""
    return LONG + _SLOTS_PER_ARRAY * max(1, arrays)


def by_array(tally: Symbols) -> Symbols:
    """A view of a write's last slots: (arrays, 4)."""
    return tally[LONG:].reshape(-1, _SLOTS_PER_ARRAY)


def exact(examples: float) -> float:
    """The nearest count that a tally can hold. Only zero becomes zero."""
    fewest_units = 1 if examples > 0 else 0
    return _count_of(max(round(examples * _FINE), fewest_units))


def examples_in(tally: Symbols) -> float:
    """A tally's example count, which is an int if it is whole."""
    return int(tally[EXAMPLES]) + _count_of(int(tally[_FRACTION]))


def _count_of(units: int) -> float:
    if units % _FINE:
        return units / _FINE
    return units // _FINE


def counted(examples: float, wrongly: bool = False) -> Symbols:
    """The short tally of a client with this count. `wrongly` means that it declared another."""
    whole, fraction = divmod(round(examples * _FINE), _FINE)
    tally = FIELD.zeros(SHORT)
    tally[EXAMPLES] = whole
    tally[_FRACTION] = fraction
    if wrongly:
        tally[UNCOUNTED] = 1
    return tally


def uncounted(random: Source) -> Symbols:
    """The short tally of a client that has no count yet.

    Its noise spoils the total, which would otherwise cover too few clients.
    """
    tally = FIELD.zeros(SHORT)
    tally[[EXAMPLES, _FRACTION]] = random.symbols(FIELD, 2)
    tally[UNCOUNTED] = 1
    return tally


def measurements(examples: float, metrics: Metrics, clients: int, decayed: bool = False) -> Symbols:
    """One client's long tally, with metrics weighted by its examples.

    `clients` is the most that will be summed. Raises `ValueError` if the metrics do not fit.
    """
    tally = FIELD.zeros(LONG)
    if not examples:
        return tally
    names, values = _flatten(metrics)
    if len(values) > MAX_VALUES or len(names) > MAX_NAME_BYTES:
        raise ValueError(
            f"a reply may hold {MAX_VALUES} metric values and {MAX_NAME_BYTES} bytes of metric "
            "names; report fewer"
        )
    tally[:SHORT] = counted(examples)
    tally[_REPORTERS] = 1
    if decayed:
        tally[_DECAYED] = 1

    padded = np.frombuffer(names.ljust(MAX_NAME_BYTES, b"\0"), np.uint8)
    _name_bytes(tally[_NAMES])[:] = padded.reshape(-1, _NAME_BYTES_PER_SLOT)

    # No sum of so many values below this size can wrap around.
    largest = FIELD.prime // 2 // clients
    for index, value in enumerate(values):
        scaled = value * examples * SCALE
        if abs(scaled) < largest:
            coarse = round(scaled)
            tally[_VALUES][index] = coarse % FIELD.prime
            tally[_RESTS][index] = round((scaled - coarse) * _FINE) % FIELD.prime
        else:
            slot, digit = divmod(index, _COUNTERS_PER_SLOT)
            tally[_UNUSABLE][slot] += _COUNTER_BASE**digit
    return tally


def _flatten(metrics: Metrics) -> tuple[bytes, list[float]]:
    """The names and lengths as JSON behind its CRC, and all values in that order."""
    lengths: dict[str, int | None] = {}
    values = []
    for name, value in sorted(metrics.items()):
        if isinstance(value, list):
            lengths[name] = len(value)
            values.extend(value)
        else:
            lengths[name] = None
            values.append(value)
    text = json.dumps(lengths, separators=(",", ":")).encode()
    return zlib.crc32(text).to_bytes(_CRC_BYTES, "little") + text, values


def _name_bytes(slots: Symbols) -> NDArray[np.uint8]:
    """A view of the low bytes of the names' slots: (slots, 5)."""
    return slots.view(np.uint8).reshape(-1, FIELD.dtype.itemsize)[:, :_NAME_BYTES_PER_SLOT]


def totals(tally: Symbols) -> Totals:
    """Read a summed long tally. A metric that any client could not encode is NaN."""
    examples = examples_in(tally)
    return Totals(examples, _metrics_in(tally, examples), decayed=bool(tally[_DECAYED]))


def _metrics_in(tally: Symbols, examples: float) -> dict[str, float | list[float]] | None:
    if not (examples and tally[_REPORTERS]):
        return {}
    lengths = _lengths_in(tally)
    if lengths is None:
        return None
    means = _means_in(tally, examples)
    metrics: dict[str, float | list[float]] = {}
    for name, length in lengths.items():
        if length is None:
            metrics[name] = next(means)
        else:
            metrics[name] = [next(means) for _ in range(length)]
    return metrics


def _lengths_in(tally: Symbols) -> dict[str, int | None] | None:
    """The metrics' names and lengths, or None if the clients did not all report the same.

    The mean of equal names is those names. The mean of different ones fails its CRC.
    """
    mean = (tally[_NAMES] // tally[_REPORTERS]).astype(FIELD.dtype)
    data = _name_bytes(mean).tobytes()
    text = data[_CRC_BYTES:].rstrip(b"\0")
    if zlib.crc32(text) != int.from_bytes(data[:_CRC_BYTES], "little"):
        return None
    lengths: dict[str, int | None] = json.loads(text)
    return lengths


def _means_in(tally: Symbols, examples: float) -> Iterator[float]:
    """The weighted mean of each value in turn."""
    unusable = tally[_UNUSABLE].tolist()
    pairs = zip(tally[_VALUES].tolist(), tally[_RESTS].tolist(), strict=True)
    for index, (coarse, rest) in enumerate(pairs):
        slot, digit = divmod(index, _COUNTERS_PER_SLOT)
        failures = unusable[slot] // _COUNTER_BASE**digit % _COUNTER_BASE
        if failures:
            yield math.nan
        else:
            yield (_signed(coarse) + _signed(rest) / _FINE) / (SCALE * examples)


def _signed(symbol: int) -> int:
    half = FIELD.prime // 2
    return (symbol + half) % FIELD.prime - half
