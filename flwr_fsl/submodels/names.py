"""From the names and patterns in a user's settings to the arrays that they mean.

A torch module and `initial_arrays` may name one array differently, as when only one of them comes
from a wrapped model. `ArrayNames` knows each array's other names. A setting applies under those
that are certain, and one that fits an array only under a guessed name can be refused.
"""

import difflib
import fnmatch
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from flwr_fsl.submodels.wrappers import certain_names, plain_name, possible_names, unwrapped

Shape: TypeAlias = tuple[int, ...]


def matching(pattern: str, names: Iterable[str]) -> set[str]:
    """The names that a name, a module's name or a glob pattern stands for."""
    return {name for name in names if _matches(pattern, name)}


def resolve(name: str, names: Iterable[str]) -> str | None:
    """An array's name, given that or the name of its module. `names` are all of a model's.

    Either side may have a wrapper's parts, as long as only one array fits without them.
    """
    known = set(names)
    candidates = (name, f"{name}.weight")
    for candidate in candidates:
        if candidate in known:
            return candidate
    certain = certain_names(known)
    for candidate in map(str, candidates):
        given = certain_names([candidate])[candidate]
        fitting = [array for array in known if certain[array][-1] == given[-1]]
        if len(fitting) == 1:
            return fitting[0]
    return None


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

        # These are the module's names that an array has for certain, but for a wrapper's parts.
        self.certain = _certain_counterparts(model_shapes, array_shapes)
        # These are its other names that the arrays lack, each with the arrays that it may be.
        self.guessed = {name: counterparts[name] for name in absent if name not in self.certain}
        self._plainer_names, self._names_in_model = self._certain_aliases()
        self._meant: dict[str, set[str]] = {}

        # These are the module's names that have just one counterpart, of their own shape.
        self.renamed: dict[str, str] = {}
        for model_name, array_names in counterparts.items():
            if len(array_names) == 1 and extra[array_names[0]] == absent[model_name]:
                self.renamed[model_name] = array_names[0]
        self.renamed.update(self.certain)
        # These are the module's names for which no array seems to stand, and the arrays that stand
        # for no name. One of the former may yet be one of the latter, in another shape.
        placed = set(self.aliases_of(array_shapes))
        self.left_out = [name for name in absent if name not in placed]
        self.unexplained = _unexplained(extra, counterparts)

        for name, aliases in self._aliases.items():
            for known_name in [name, *aliases]:
                shorter = possible_names(known_name)
                aliases += [alias for alias in shorter if alias not in array_shapes]

    def meant_by(self, pattern: str) -> set[str]:
        """The arrays that a pattern stands for, under their own names or other certain ones."""
        if pattern not in self._meant:
            # Parts that only the module has come last, or "m*" would fit all of a DataParallel.
            meant = _fitting(pattern, self._plainer_names)
            self._meant[pattern] = meant or _fitting(pattern, self._names_in_model)
        return self._meant[pattern]

    def matching(self, pattern: str, names: Iterable[str]) -> set[str]:
        """Those of these arrays that a pattern stands for."""
        return self.meant_by(pattern).intersection(names)

    def missed_by(self, pattern: str) -> dict[str, str]:
        """The arrays that a pattern fits only under a guessed name, each with that name."""
        missed = {}
        for name in self.in_arrays:
            fitting = [alias for alias in self._aliases[name] if _matches(pattern, alias)]
            if fitting and name not in self.meant_by(pattern):
                missed[name] = fitting[0]
        return missed

    def aliases_of(self, names: Iterable[str]) -> list[str]:
        return [alias for name in names for alias in self._aliases[name]]

    def _certain_aliases(self) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """Each array's own name with fewer wrappers, and the module's name for it likewise."""
        own = certain_names(self.in_arrays)
        in_model = certain_names(self.in_model)
        model_name_of = {array: name for name, array in self.certain.items()}
        claims = Counter(alias for aliases in own.values() for alias in aliases)
        plainer = {}
        for name, aliases in own.items():
            # A name that another array has, or could have, tells nothing for certain.
            others = in_model.keys() - {model_name_of.get(name)}
            free = [alias for alias in aliases if claims[alias] == 1 and alias not in others]
            plainer[name] = [name, *free]
        return plainer, {array: in_model[name] for array, name in model_name_of.items()}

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


def _fitting(pattern: str, names_by_array: Mapping[str, list[str]]) -> set[str]:
    return {array for array, names in names_by_array.items() if matching(pattern, names)}


def _certain_counterparts(
    model_shapes: Mapping[str, Shape | None], array_shapes: Mapping[str, Shape]
) -> dict[str, str]:
    """The pairs of different names that have one shape, and a plain name that no other shares."""
    in_arrays = _by_plain_name(array_shapes)
    found = {}
    for plain, model_names in _by_plain_name(model_shapes).items():
        array_names = in_arrays.get(plain, [])
        if len(model_names) != 1 or len(array_names) != 1:
            continue
        (model_name,) = model_names
        (array_name,) = array_names
        are_both_unmatched = model_name not in array_shapes and array_name not in model_shapes
        if are_both_unmatched and model_shapes[model_name] in (None, array_shapes[array_name]):
            found[model_name] = array_name
    return found


def _by_plain_name(names: Iterable[str]) -> dict[str, list[str]]:
    by_plain_name: dict[str, list[str]] = {}
    for name in names:
        by_plain_name.setdefault(plain_name(name), []).append(name)
    return by_plain_name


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

    # This first kind of match is the likeliest, so its arrays are no candidates for other names.
    found = {name: by_plain_name.get(unwrapped(name), []) for name in absent}
    taken = {name for names in found.values() for name in names}
    open_names = [name for name in absent if not found[name]]
    for array_name in extra:
        if array_name not in taken:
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


def _matches(pattern: str, name: str) -> bool:
    if name == pattern:
        return True
    return fnmatch.fnmatchcase(name, pattern) or fnmatch.fnmatchcase(name, f"{pattern}.*")
