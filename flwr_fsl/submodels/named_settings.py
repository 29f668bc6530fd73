"""Applies `tables`, `private` and `fraction_bits` to the arrays, and notes where they do not fit.

Each function adds to `problems` a sentence for every name that would miss an array that it means.
"""

import logging
from collections.abc import Iterable, Mapping

from flwr_fsl.submodels import fraction_bits
from flwr_fsl.submodels.fraction_bits import FractionBits
from flwr_fsl.submodels.names import ArrayNames, matching, resolve, unknown

log = logging.getLogger("flwr.fsl")


def find_tables(tables: Iterable[str], known: ArrayNames, problems: list[str]) -> list[str]:
    """The names of the arrays that `tables` lists."""
    found = []
    for table in tables:
        name = resolve(table, known.in_arrays)
        if name is None:
            problems.append(f"The table {_not_in_arrays(table, known)}.")
        else:
            found.append(name)
    return found


def find_private(private: Iterable[str], known: ArrayNames, problems: list[str]) -> set[str]:
    """The names of the arrays that stay on the clients.

    A pattern may also name an array of the module that the user has left out of `initial_arrays`,
    unless some shared array there could be that one under another name.
    """
    patterns = list(private)
    found: set[str] = set()
    for pattern in patterns:
        found |= matching(pattern, known.in_arrays)

    unexplained = [name for name in known.unexplained if name not in found]
    for pattern in patterns:
        left_out = sorted(matching(pattern, known.left_out))
        missed = known.missed_by(pattern)
        exposed = {name: alias for name, alias in missed.items() if name not in found}
        if not matching(pattern, [*known.in_arrays, *known.in_model]):
            problems.append(f"The private parameter {_not_in_arrays(pattern, known)}.")
        elif exposed:
            problems.append(
                f"In private, {_misses(pattern, exposed)}, and would be shared. Add "
                f"{list(exposed)} to private. If that is wrong, take {pattern!r} out, and list "
                "the private arrays by their full names in initial_arrays."
            )
        elif left_out and unexplained:
            problems.append(
                f"In private, {pattern!r} means {left_out}, which initial_arrays lacks. But it has "
                f"{unexplained}, which the model lacks, and which would be shared. Take "
                f"{pattern!r} out, and list the private arrays by their full names in "
                "initial_arrays. An array that is not there need not be listed."
            )

    for names in known.ties:
        if found.intersection(names) and not found.issuperset(names):
            problems.append(f"{names} are tied, but only some are private. Mark all or none.")
    return found


def check_fraction_bits(
    given: FractionBits, known: ArrayNames, shared: list[list[str]], problems: list[str]
) -> None:
    """Check a dict's patterns. `shared` has the names of each shared array, several if tied."""
    if not isinstance(given, Mapping):
        return
    for pattern, bits in given.items():
        if not matching(pattern, known.in_arrays):
            problems.append(f"In fraction_bits, {_not_in_arrays(pattern, known)}.")
            continue
        missed = _left_with_other_bits(pattern, given, known, shared)
        if missed:
            problems.append(
                f"In fraction_bits, {_misses(pattern, missed)}. Add "
                f"{dict.fromkeys(missed, bits)} to fraction_bits, or to resume a run, the bits "
                "that it had."
            )
        elif pattern != "*":
            _warn_if_overruled(pattern, given, shared)


def _left_with_other_bits(
    pattern: str, given: Mapping[str, int], known: ArrayNames, shared: list[list[str]]
) -> dict[str, str]:
    """The shared arrays whose bits this pattern would change, if it went by their other names."""
    missed = known.missed_by(pattern)
    left = {}
    for names in shared:
        missed_names = [name for name in names if name in missed]
        # An array that the dict has under its full name has the bits that the user wants.
        if not missed_names or any(name in given for name in names):
            continue
        all_names = [*names, *known.aliases_of(names)]
        would_decide = fraction_bits.deciding_pattern(given, all_names, floating=True) == pattern
        if would_decide and fraction_bits.of(given, names, floating=True) != given[pattern]:
            left[missed_names[0]] = missed[missed_names[0]]
    return left


def _warn_if_overruled(pattern: str, given: Mapping[str, int], shared: list[list[str]]) -> None:
    """Say so if longer patterns give other bits to every shared array that this one fits."""
    fitting = [names for names in shared if matching(pattern, names)]
    bits = [fraction_bits.of(given, names, floating=True) for names in fitting]
    if fitting and given[pattern] not in bits:
        log.warning(
            "In fraction_bits, %r has no effect, because %r fits %s too and the longest pattern "
            "decides",
            pattern,
            fraction_bits.deciding_pattern(given, fitting[0], floating=True),
            fitting[0][0],
        )


def _not_in_arrays(pattern: str, known: ArrayNames) -> str:
    """The part of a message about a name or pattern that fits no array."""
    missed = known.missed_by(pattern)
    if missed:
        return f"{_misses(pattern, missed)}. Use {list(missed)} in its place"
    if matching(pattern, known.in_model) and not matching(pattern, known.in_arrays):
        return f"{pattern!r} is in the model, but not in initial_arrays. Leave it out"
    return unknown(pattern, known.in_arrays)


def _misses(pattern: str, missed: Mapping[str, str]) -> str:
    """The part of a message that gives both names of the arrays that a pattern misses."""
    aliases = list(dict.fromkeys(missed.values()))
    return f"{pattern!r} means {aliases}, which initial_arrays seems to have as {list(missed)}"
