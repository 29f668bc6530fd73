"""From the names and patterns in a user's settings to the arrays that they mean.

A torch module and `initial_arrays` may name one array differently, as when only one of them comes
from a wrapped model. A setting applies only under the name that `initial_arrays` has. `ArrayNames`
knows each array's other names, so that a setting which would miss an array can be refused.
"""

import difflib
import fnmatch
from collections.abc import Iterable, Mapping
from typing import TypeAlias

Shape: TypeAlias = tuple[int, ...]

# DataParallel, torch.compile, Opacus, FSDP and checkpointing put these parts into a name.
_WRAPPERS = ("module", "_orig_mod", "_module", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")


def matching(pattern: str, names: Iterable[str]) -> set[str]:
    """The names that a name, a module's name or a glob pattern stands for."""
    return {name for name in names if _matches(pattern, name)}


def resolve(name: str, names: Iterable[str]) -> str | None:
    """An array's name, given that or the name of its module."""
    known = set(names)
    for candidate in (name, f"{name}.weight"):
        if candidate in known:
            return candidate
    return None


def unwrapped(name: str) -> str:
    """The name without the parts that wrappers add, at any depth."""
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)


def wrapped_differently(name: str, names: Iterable[str]) -> str | None:
    """The first of `names` that `name` would stand for, if neither had a wrapper's parts."""
    plain = unwrapped(str(name))
    for candidate in names:
        has_wrapper = plain != name or unwrapped(candidate) != candidate
        if has_wrapper and _matches(plain, unwrapped(candidate)):
            return candidate
    return None


def unknown(name: str, names: Iterable[str]) -> str:
    """The part of a message which says that `name` is none of `names`, and which one was meant."""
    known = list(names)
    meant = wrapped_differently(name, known)
    if meant is not None:
        return f"{name!r} is not among the arrays, which have {meant!r}; use that name"
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0)
    if not nearest:
        return f"{name!r} is not in the model"
    return f"{name!r} is not in the model; the nearest name is {nearest[0]!r}"


class ArrayNames:
    """The names of `initial_arrays`, beside those of the torch module that the user gave.

    `ties` has the module's tied weights. Without a module, it and `model_shapes` are empty.
    """

    def __init__(
        self,
        array_shapes: Mapping[str, Shape],
        model_shapes: Mapping[str, Shape | None],
        ties: Iterable[list[str]],
    ) -> None:
        self.in_arrays = list(array_shapes)
        self.in_model = list(model_shapes)
        # For each array, the other names by which a user may know it.
        self._aliases: dict[str, list[str]] = {name: [] for name in array_shapes}
        # The tied weights, under the names that the arrays have.
        self.ties: list[list[str]] = []

        absent = {name: shape for name, shape in model_shapes.items() if name not in array_shapes}
        extra = {name: shape for name, shape in array_shapes.items() if name not in model_shapes}
        counterparts = _counterparts(absent, extra)
        for model_name, array_names in counterparts.items():
            for array_name in array_names:
                self._aliases[array_name].append(model_name)
        for tied in ties:
            self._add_tie(tied, counterparts)

        # These are the module's names that have just one counterpart, of their own shape.
        self.renamed: dict[str, str] = {}
        for model_name, array_names in counterparts.items():
            if len(array_names) == 1 and extra[array_names[0]] == absent[model_name]:
                self.renamed[model_name] = array_names[0]
        # These are the module's names for which no array seems to stand, and the arrays that stand
        # for no name. One of the former may yet be one of the latter, in another shape.
        placed = set(self.aliases_of(array_shapes))
        self.left_out = [name for name in absent if name not in placed]
        self.unexplained = _unexplained(extra, counterparts)

        for name, aliases in self._aliases.items():
            for known_name in [name, *aliases]:
                shorter = _with_fewer_wrappers(known_name)
                aliases += [alias for alias in shorter if alias not in array_shapes]

    def missed_by(self, pattern: str) -> dict[str, str]:
        """The arrays that a pattern fits only under another name, each with that name."""
        missed = {}
        for name in self.in_arrays:
            fitting = [alias for alias in self._aliases[name] if _matches(pattern, alias)]
            if fitting and not _matches(pattern, name):
                missed[name] = fitting[0]
        return missed

    def aliases_of(self, names: Iterable[str]) -> list[str]:
        return [alias for name in names for alias in self._aliases[name]]

    def _add_tie(self, tied: list[str], counterparts: Mapping[str, list[str]]) -> None:
        """Note a tie. Those of its names that the arrays lack are aliases of all the others."""
        members: list[str] = []
        for model_name in tied:
            for array_name in counterparts.get(model_name, [model_name]):
                if array_name not in members:
                    members.append(array_name)
        self.ties.append(members)
        absent = [model_name for model_name in tied if model_name in counterparts]
        for array_name in members:
            self._aliases[array_name] += absent


def _counterparts(
    absent: Mapping[str, Shape | None], extra: Mapping[str, Shape]
) -> dict[str, list[str]]:
    """For each name that only the module has, the arrays that may be it under another name.

    `extra` has the arrays that the module does not name. A name with no counterpart belongs to an
    array that the user has left out of `initial_arrays`.
    """
    by_plain_name: dict[str, list[str]] = {}
    for name in extra:
        by_plain_name.setdefault(unwrapped(name), []).append(name)

    # Only this first kind of match is certain, so its arrays are no candidates for other names.
    found = {name: by_plain_name.get(unwrapped(name), []) for name in absent}
    certain = {name for names in found.values() for name in names}
    open_names = [name for name in absent if not found[name]]
    for array_name in extra:
        if array_name not in certain:
            for model_name in _nearest_but_for_a_prefix(array_name, open_names):
                found[model_name] = [*found[model_name], array_name]

    # Arrays may also be numbered or renamed, and then only their shapes are left to go by.
    unexplained = _unexplained(extra, found)
    for model_name, shape in absent.items():
        if not found[model_name]:
            found[model_name] = [name for name in unexplained if extra[name] == shape]
    return found


def _unexplained(extra: Iterable[str], counterparts: Mapping[str, list[str]]) -> list[str]:
    """Those of the `extra` arrays that are not the one counterpart of any name."""
    explained = {names[0] for names in counterparts.values() if len(names) == 1}
    return [name for name in extra if name not in explained]


def _nearest_but_for_a_prefix(array_name: str, model_names: Iterable[str]) -> list[str]:
    """Of the names that differ from this one only by a prefix, those that share the most with it.

    Thus `net.fc.bias` is taken for `fc.bias`, and not also for `bias`.
    """
    shared_lengths = {}
    for model_name in model_names:
        plain = unwrapped(model_name)
        if plain.endswith(f".{array_name}") or array_name.endswith(f".{plain}"):
            shared_lengths[model_name] = min(len(plain), len(array_name))
    longest = max(shared_lengths.values(), default=0)
    return [name for name, length in shared_lengths.items() if length == longest]


def _with_fewer_wrappers(name: str) -> list[str]:
    """The name with any of its wrappers' parts left out, since a user may know of only some."""
    variants: list[list[str]] = [[]]
    for part in name.split("."):
        with_part = [[*variant, part] for variant in variants]
        if part in _WRAPPERS:
            variants += with_part
        else:
            variants = with_part
    names = dict.fromkeys(".".join(variant) for variant in variants)
    return [shorter for shorter in names if shorter != name]


def _matches(pattern: str, name: str) -> bool:
    if name == pattern:
        return True
    return fnmatch.fnmatchcase(name, pattern) or fnmatch.fnmatchcase(name, f"{pattern}.*")
