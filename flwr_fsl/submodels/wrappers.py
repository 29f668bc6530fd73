"""The parts that wrappers put into an array's name, and when it is certain that a wrapper did.

A model may have an attribute of its own with such a name, as in `self.module`. So from one model's
names alone, a part is taken for a wrapper's only if nothing stands beside it, since a wrapper holds
just the module that it wraps.
"""

import itertools
import re
from collections.abc import Iterable, Sequence

# (Distributed)DataParallel, torch.compile, Opacus, FSDP, checkpointing and PEFT add these.
_ENCLOSING = (
    "module",
    "_orig_mod",
    "_module",
    "_fsdp_wrapped_module",
    "_checkpoint_wrapped_module",
    "base_model.model",
)
# PEFT trains a copy of each module in `modules_to_save`, and keeps the original beside it.
_UNUSED_ORIGINAL = "original_module"
_ADAPTER_NAME = r"(?:(?<=lora_[AB]\.)|(?<=lora_embedding_[AB]\.))(?!weight\.|bias\.)[^.]+"
_WITHIN_PEFT_LAYERS = ("base_layer", r"modules_to_save\.[^.]+", _ADAPTER_NAME, _UNUSED_ORIGINAL)

_ANY_PART = "|".join([*map(re.escape, _ENCLOSING), *_WITHIN_PEFT_LAYERS])
# It is matched against a name with a dot at its end, so that every part ends in one.
_PART = re.compile(rf"(?<![^.])({_ANY_PART})\.")


def unwrapped(name: str) -> str:
    """The name without any part that could be a wrapper's."""
    return _without(name, _parts(name))


def plain_name(name: str) -> str:
    """Like `unwrapped`, but PEFT's unused original stays apart from the copy that is trained."""
    return _without(name, [part for part in _parts(name) if part[1] != _UNUSED_ORIGINAL])


def possible_names(name: str) -> list[str]:
    """The name with any of those parts left out, since a user may know of only some wrappers."""
    return _variants(name, _parts(name))


def certain_names(names: Iterable[str]) -> dict[str, list[str]]:
    """For each of a model's names, what it is without some of the parts that must be wrappers'.

    A list begins with the name itself, and ends with the name that the plain model has.
    """
    dotted = {name: f"{name}." for name in names}
    encloses_all: dict[str, bool] = {}

    def is_certain(part: re.Match[str]) -> bool:
        if part[1] not in _ENCLOSING:
            return part[1] != _UNUSED_ORIGINAL
        parent = part.string[: part.start()]
        path = part.string[: part.end()]
        if path not in encloses_all:
            below_parent = [name for name in dotted.values() if name.startswith(parent)]
            encloses_all[path] = all(name.startswith(path) for name in below_parent)
        return encloses_all[path]

    return {name: _variants(name, list(filter(is_certain, _parts(name)))) for name in dotted}


def _parts(name: str) -> list[re.Match[str]]:
    return list(_PART.finditer(f"{name}."))


def _variants(name: str, parts: Sequence[re.Match[str]]) -> list[str]:
    """The name without each choice of `parts`, from none of them to all."""
    variants = []
    for count in range(len(parts) + 1):
        variants += [_without(name, chosen) for chosen in itertools.combinations(parts, count)]
    return list(dict.fromkeys(variants))


def _without(name: str, parts: Sequence[re.Match[str]]) -> str:
    dotted = f"{name}."
    for part in reversed(parts):
        dotted = dotted[: part.start()] + dotted[part.end() :]
    return dotted.removesuffix(".")
