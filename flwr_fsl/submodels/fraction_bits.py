"""The precision of each array, from one number or from numbers by name."""

import fnmatch
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from flwr_fsl.errors import InputError

FractionBits: TypeAlias = int | Mapping[str, int]

DEFAULT_BITS, MOST = 22, 28
# Counters such as BatchNorm's need range, and only enough precision to be averaged.
OF_INTEGERS = 8


def check(given: FractionBits) -> None:
    pairs = given.items() if isinstance(given, Mapping) else [("*", given)]
    for name, bits in pairs:
        if not (isinstance(name, str) and bits in range(MOST + 1)):
            raise InputError(
                f"fraction_bits must be a whole number from 0 to {MOST}, or a dict of such numbers "
                f"by array name, but it is {given!r}."
            )


def matching(pattern: str, names: Iterable[str]) -> set[str]:
    """The arrays that a name, a module's name or a glob pattern stands for."""
    return {
        name
        for name in names
        if name == pattern or any(fnmatch.fnmatchcase(name, p) for p in (pattern, f"{pattern}.*"))
    }


def of(given: FractionBits, names: Iterable[str], floating: bool) -> int:
    """The bits of an array with these names. The longest pattern that fits it decides.

    "*" stands for all other arrays of floating-point numbers, as a single number does.
    """
    patterns = given if isinstance(given, Mapping) else {"*": given}
    fitting = [p for p in patterns if matching(p, names) and (floating or p != "*")]
    if fitting:
        return int(patterns[max(fitting, key=lambda p: (p != "*", len(p)))])
    return DEFAULT_BITS if floating else OF_INTEGERS
