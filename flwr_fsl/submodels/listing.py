"""Lists of a model's arrays that are short enough for one line of a message."""

from collections import defaultdict
from collections.abc import Sequence

_MOST_SHOWN = 8


def listed(items: Sequence[str]) -> str:
    """The first few of these, and how many more there are."""
    shown = ", ".join(items[:_MOST_SHOWN])
    if len(items) > _MOST_SHOWN:
        return f"{shown}, and {len(items) - _MOST_SHOWN} more"
    return shown or "none"


def by_module(names: Sequence[str], all_names: Sequence[str]) -> str:
    """Some of a model's `all_names`. If they are many, as in "backbone (24 arrays), scale"."""
    if len(names) <= _MOST_SHOWN:
        return listed(names)
    depth = _wrappers(all_names) + 1
    modules = defaultdict[str, list[str]](list)
    for name in names:
        module = ".".join(name.split(".")[:depth])
        modules[module].append(name)

    items = []
    for module, members in modules.items():
        if len(members) == 1:
            items.append(members[0])
        else:
            items.append(f"{module} ({len(members)} arrays)")
    return listed(items)


def _wrappers(names: Sequence[str]) -> int:
    """How many leading parts all of these dotted names have in common."""
    count = 0
    for parts in zip(*(name.split(".") for name in names), strict=False):
        if len(set(parts)) > 1:
            break
        count += 1
    return count
