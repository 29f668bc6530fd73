"""The precision of each array, from one number or from numbers by name."""

from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

from flwr_fsl.errors import InputError
from flwr_fsl.submodels.names import matching

FractionBits: TypeAlias = int | Mapping[str, int]
# It gives those of some arrays' names that a pattern stands for.
Matcher: TypeAlias = Callable[[str, Collection[str]], set[str]]

DEFAULT_BITS = 22
MOST = 28
# Counters such as BatchNorm's need range, and only enough precision to be averaged.
_INTEGER_BITS = 8


def check(given: FractionBits) -> None:
    """Refuse a setting of the wrong form. Its names are checked when the arrays are known."""
    for pattern, bits in by_pattern(given).items():
        if not isinstance(pattern, str) or bits not in range(MOST + 1):
            raise InputError(
                f"fraction_bits must be a whole number from 0 to {MOST}, or a dict of such numbers "
                f"by array name, but it is {given!r}."
            )


def by_pattern(given: FractionBits) -> Mapping[str, int]:
    """The setting as a dict, in which a single number stands under "*"."""
    return given if isinstance(given, Mapping) else {"*": given}


def deciding_pattern(
    given: FractionBits, names: Collection[str], floating: bool, matcher: Matcher = matching
) -> str | None:
    """The longest pattern that fits an array with these names, if any does.

    "*" stands for all other arrays of floating-point numbers, as a single number does.
    """
    patterns = by_pattern(given)
    fitting = [pattern for pattern in patterns if pattern != "*" and matcher(pattern, names)]
    if fitting:
        return max(fitting, key=len)
    if floating and "*" in patterns:
        return "*"
    return None


def of(
    given: FractionBits, names: Collection[str], floating: bool, matcher: Matcher = matching
) -> int:
    """The bits of an array with these names."""
    pattern = deciding_pattern(given, names, floating, matcher)
    if pattern is not None:
        return int(by_pattern(given)[pattern])
    return DEFAULT_BITS if floating else _INTEGER_BITS
