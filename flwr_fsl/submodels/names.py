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
        for name in array_shapes:
            if unwrapped(name) not in array_shapes:
                self._aliases[name].append(unwrapped(name))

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

    found = {}
    for model_name in absent:
        plain = unwrapped(model_name)
        # Only this first kind of match is certain.
        found[model_name] = by_plain_name.get(plain, [])
        if not found[model_name]:
            found[model_name] = [name for name in extra if _differ_by_prefix(plain, name)]

    # Arrays may also be numbered or renamed, and then only their shapes are left to go by.
    explained = {names[0] for names in found.values() if len(names) == 1}
    unexplained = [name for name in extra if name not in explained]
    for model_name, shape in absent.items():
        if not found[model_name]:
            found[model_name] = [name for name in unexplained if extra[name] == shape]
    return found


def _differ_by_prefix(one: str, other: str) -> bool:
    return one.endswith(f".{other}") or other.endswith(f".{one}")


def _matches(pattern: str, name: str) -> bool:
    if name == pattern:
        return True
    return fnmatch.fnmatchcase(name, pattern) or fnmatch.fnmatchcase(name, f"{pattern}.*")
