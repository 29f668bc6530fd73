"""Applies `tables`, `private` and `fraction_bits` to the arrays, and notes where they do not fit.

Each function adds to `problems` a sentence for every name that would miss an array that it means.
"""

import logging
from collections.abc import Collection, Iterable, Mapping

from flwr_fsl.submodels import fraction_bits
from flwr_fsl.submodels.fraction_bits import FractionBits
from flwr_fsl.submodels.names import ArrayNames, matching, resolve, unknown
from flwr_fsl.submodels.wrappers import possible_names, unwrapped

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


def check_tables_are_placed(
    embeddings: Iterable[str], placed: Collection[str], known: ArrayNames, problems: list[str]
) -> None:
    """Refuse to guess which wrapped array one of the module's tables is.

    `placed` has the arrays that are known to be tables or private.
    """
    for name in embeddings:
        guessed = known.guessed.get(name, [])
        candidates = [array for array in guessed if unwrapped(array) == unwrapped(name)]
        if candidates and not any(array in placed for array in candidates):
            problems.append(
                f"The model's table {name!r} is not among the arrays. They have {candidates}, "
                "but another shape or a similar name leaves that in doubt. List the right one in "
                "tables, or leave out model= for it to stay dense."
            )


def find_private(private: Iterable[str], known: ArrayNames, problems: list[str]) -> set[str]:
    """The names of the arrays that stay on the clients.

    A pattern may also name an array of the module that the user has left out of `initial_arrays`,
    unless some shared array there could be that one under another name.
    """
    patterns = list(private)
    found: set[str] = set()
    for pattern in patterns:
        found |= known.meant_by(pattern)

    unexplained = [name for name in known.unexplained if name not in found]
    for pattern in patterns:
        # The module may be wrapped where the pattern is not.
        left_out = sorted(
            name for name in known.left_out if matching(pattern, possible_names(name))
        )
        means_part_of_model = bool(left_out or matching(pattern, known.in_model))
        missed = known.missed_by(pattern)
        exposed = {name: alias for name, alias in missed.items() if name not in found}
        if not (known.meant_by(pattern) or means_part_of_model):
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
        if not known.meant_by(pattern):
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
            _warn_if_overruled(pattern, given, known, shared)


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
        bits = fraction_bits.of(given, names, floating=True, matcher=known.matching)
        if would_decide and bits != given[pattern]:
            left[missed_names[0]] = missed[missed_names[0]]
    return left


def _warn_if_overruled(
    pattern: str, given: Mapping[str, int], known: ArrayNames, shared: list[list[str]]
) -> None:
    """Say so if longer patterns give other bits to every shared array that this one fits."""
    fitting = [names for names in shared if known.matching(pattern, names)]
    bits = [
        fraction_bits.of(given, names, floating=True, matcher=known.matching) for names in fitting
    ]
    if fitting and given[pattern] not in bits:
        log.warning(
            "In fraction_bits, %r has no effect, because %r fits %s too and the longest pattern "
            "decides",
            pattern,
            fraction_bits.deciding_pattern(
                given, fitting[0], floating=True, matcher=known.matching
            ),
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
