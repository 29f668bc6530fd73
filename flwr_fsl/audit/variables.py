"""The audit's variables: the inputs of a run, and the symbols that stand for its randomness."""

from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.audit.seeds import Seeds
from flwr_fsl.coding.field import MERSENNE_31, Field, Symbols
from flwr_fsl.coding.randomness import Source
from flwr_fsl.protocol import tally

Values: TypeAlias = NDArray[np.int64]
# A variable comes from a party, or from a seed's stream. That party knows it, or whoever has that
# seed. The initial model comes from no party.
Origin: TypeAlias = str | bytes


class Assignment(Protocol):
    def __call__(self, origin: Origin, count: int, *, is_input: bool) -> Values:
        """The values of the next `count` variables. An input's must be small."""


class VariableSource(Source):
    """A party's randomness, in which symbols are variables and seeds come from `seeds`."""

    def __init__(self, party: str, assign: Assignment, seeds: Seeds) -> None:
        self._party = party
        self._assign = assign
        self._seeds = seeds

    def fill(self, buffer: memoryview) -> None:
        buffer[:] = self._seeds.draw(self._party)

    def symbols(self, field: Field, count: int, *, nonzero: bool = False) -> Symbols:
        if nonzero:
            # These are the union's multipliers, which are fixed so that the rest is linear.
            return np.ones(count, field.dtype)
        return random_symbols(self._assign, self._party, field, count)


def random_symbols(assign: Assignment, origin: Origin, field: Field, count: int) -> Symbols:
    """What stands for `count` uniform symbols: variables where the audit looks, and else zeros."""
    if field.prime == MERSENNE_31:
        return assign(origin, count, is_input=False).astype(field.dtype)
    symbols = field.zeros(count)
    if field == tally.FIELD and count >= tally.LONG:
        # The protocol treats all of a tally's slots alike, so the loss's slot stands for them all.
        (symbols[tally.FIRST_VALUE],) = assign(origin, count=1, is_input=False)
    return symbols
