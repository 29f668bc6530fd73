"""The counts and metrics that ride beside a masked vector, so that only their sums are seen.

A tally has the same length for every client. Even the metrics' names are summed, so a client
without data sends nothing that sets it apart. A write's tally ends with four slots for each of the
model's arrays, which say how well fixed point served that array.
"""

import json
import math
import zlib
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from flwr_fsl.coding.field import Field, Symbols
from flwr_fsl.coding.randomness import Source

Metrics: TypeAlias = Mapping[str, float | list[float]]

FIELD = Field(2**61 - 1)
MAX_EXAMPLES = 2**40
MAX_VALUES = 256
MAX_NAME_BYTES = 1500

# A count has a whole part and a fraction.
EXAMPLES, UNCOUNTED, _FRACTION, _REPORTERS, _DECAYED = range(5)
SHORT = 3  # the union and the weighing carry only the first three
# Five bytes of the names a slot: the largest round adds 16 bits to that.
_NAMES = slice(5, 5 + MAX_NAME_BYTES // 5)
# A metric has a coarse part and the rest, so that both 1e6 and 3e-9 keep their digits.
_VALUES = slice(_NAMES.stop, _NAMES.stop + MAX_VALUES)
_RESTS = slice(_VALUES.stop, _VALUES.stop + MAX_VALUES)
# Three counters a slot, of the clients that could not encode a metric.
_UNUSABLE = slice(_RESTS.stop, _RESTS.stop + math.ceil(MAX_VALUES / 3))
_COUNTER = 2**16
LONG, FIRST_VALUE = _UNUSABLE.stop, _VALUES.start
SCALE, _FINE = 2**20, 2**40
# Increments that were clipped, weights that were clamped, and the sums over the clients of their
# mean squared rounding error and mean squared weighted increment.
CLIPPED, CLAMPED, ERROR, STEP = range(4)
_PER_ARRAY = 4


class Totals(NamedTuple):
    examples: float
    metrics: dict[str, float | list[float]] | None  # None if the clients' names differ
    decayed: bool  # whether some handler applied weight decay to undeclared rows


def write_length(arrays: int) -> int:
    return LONG + _PER_ARRAY * max(1, arrays)


def by_array(tally: Symbols) -> Symbols:
    """A view of a write's last slots: (arrays, 4)."""
    return tally[LONG:].reshape(-1, _PER_ARRAY)


def exact(examples: float) -> float:
    """The nearest count that a tally can hold. Only zero becomes zero."""
    units = max(round(examples * _FINE), examples > 0)
    return units / _FINE if units % _FINE else units // _FINE


def examples_in(tally: Symbols) -> float:
    """An int if it is whole."""
    whole, units = int(tally[EXAMPLES]), int(tally[_FRACTION])
    return whole + (units / _FINE if units % _FINE else units // _FINE)


def counted(examples: float, wrongly: bool = False) -> Symbols:
    whole, units = divmod(round(examples * _FINE), _FINE)
    return np.array([whole, wrongly, units], FIELD.dtype)


def uncounted(random: Source) -> Symbols:
    """A client that has no count yet spoils the sum, which would else cover too few clients."""
    whole, units = random.symbols(FIELD, 2).tolist()
    return np.array([whole, 1, units], FIELD.dtype)


def measurements(examples: float, metrics: Metrics, clients: int, decayed: bool = False) -> Symbols:
    """One client's tally, with metrics weighted by its examples."""
    tally = FIELD.zeros(LONG)
    if not examples:
        return tally
    items = sorted(metrics.items())
    shapes = {name: len(value) if isinstance(value, list) else None for name, value in items}
    text = json.dumps(shapes, separators=(",", ":")).encode()
    text = zlib.crc32(text).to_bytes(4, "little") + text
    values = [x for _, value in items for x in (value if isinstance(value, list) else [value])]
    if len(values) > MAX_VALUES or len(text) > MAX_NAME_BYTES:
        raise ValueError(
            f"a reply may hold {MAX_VALUES} metric values and {MAX_NAME_BYTES} bytes of metric "
            "names; report fewer"
        )
    tally[:SHORT], tally[_REPORTERS], tally[_DECAYED] = counted(examples), 1, decayed
    slots = tally[_NAMES].view(np.uint8).reshape(-1, 8)
    slots[:, :5] = np.frombuffer(text.ljust(MAX_NAME_BYTES, b"\0"), np.uint8).reshape(-1, 5)
    for index, value in enumerate(values):
        scaled = value * examples * SCALE
        if abs(scaled) < FIELD.prime // 2 // clients:
            tally[_VALUES][index] = round(scaled) % FIELD.prime
            tally[_RESTS][index] = round((scaled - round(scaled)) * _FINE) % FIELD.prime
        else:
            tally[_UNUSABLE][index // 3] += _COUNTER ** (index % 3)
    return tally


def totals(tally: Symbols) -> Totals:
    """Read a summed tally. A metric that any client could not encode is NaN."""
    examples = examples_in(tally)
    return Totals(examples, _means(tally, examples), bool(tally[_DECAYED]))


def _means(tally: Symbols, examples: float) -> dict[str, float | list[float]] | None:
    if not (examples and tally[_REPORTERS]):
        return {}
    slots = (tally[_NAMES] // tally[_REPORTERS]).astype(FIELD.dtype)
    data = slots.view(np.uint8).reshape(-1, 8)[:, :5].tobytes()
    text = data[4:].rstrip(b"\0")
    if zlib.crc32(text) != int.from_bytes(data[:4], "little"):
        return None
    half, unusable = FIELD.prime // 2, tally[_UNUSABLE].tolist()
    values, rests = (
        [(symbol + half) % FIELD.prime - half for symbol in tally[part].tolist()]
        for part in (_VALUES, _RESTS)
    )
    means = (
        math.nan
        if unusable[index // 3] // _COUNTER ** (index % 3) % _COUNTER
        else (value + rest / _FINE) / (SCALE * examples)
        for index, (value, rest) in enumerate(zip(values, rests, strict=True))
    )
    return {
        name: next(means) if length is None else [next(means) for _ in range(length)]
        for name, length in json.loads(text).items()
    }
