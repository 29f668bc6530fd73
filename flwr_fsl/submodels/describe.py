"""Works out a model's layout, and reports all of its problems at once."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.messages import MAX_ROWS, MAX_WIDTH
from flwr_fsl.submodels import fraction_bits, statistics
from flwr_fsl.submodels.fraction_bits import FractionBits, matching
from flwr_fsl.submodels.layout import Arrays, Layout, Shared

if TYPE_CHECKING:
    import torch


@dataclass
class Structure:
    """What a model's arrays do not show by themselves."""

    tables: dict[str, int | None] = field(default_factory=dict)  # with the padding row
    ties: list[list[str]] = field(default_factory=list)
    names: list[str] = field(default_factory=list)


def inspect(model: "torch.nn.Module") -> Structure:
    """Find a torch module's embedding tables and tied weights."""
    import torch

    if not isinstance(model, torch.nn.Module):
        raise InputError(f"model must be a torch.nn.Module, but it is a {type(model).__name__}.")
    tables = {
        f"{name}.weight".lstrip("."): module.padding_idx
        for name, module in model.named_modules(remove_duplicate=False)
        if isinstance(module, torch.nn.Embedding | torch.nn.EmbeddingBag)
    }
    state = model.state_dict(keep_vars=True)
    groups: dict[object, list[str]] = {}
    for name, tensor in state.items():
        if isinstance(tensor, torch.Tensor) and tensor.numel() and not tensor.is_sparse:
            place = (tensor.data_ptr() or id(tensor), tensor.shape, tensor.stride())
            groups.setdefault(place, []).append(name)
    ties = [names for names in groups.values() if len(names) > 1]
    for names in ties:
        # Tied to an output layer, a table has every row read and changed in every step.
        if not all(name in tables for name in names):
            tables = {name: row for name, row in tables.items() if name not in names}
    return Structure(tables, ties, list(state))


def resolve(name: str, names: Iterable[str]) -> str | None:
    """An array's name, given that or the name of its module."""
    known = set(names)
    return next((n for n in (name, f"{name}.weight") if n in known), None)


def unknown(name: str, names: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), list(names), n=1, cutoff=0)
    return f"{name!r} is not in the model" + (
        f"; the nearest name is {close[0]!r}" if close else ""
    )


def describe(
    arrays: Arrays,
    structure: Structure,
    tables: Sequence[str] = (),
    private: Sequence[str] = (),
    precision: FractionBits = fraction_bits.DEFAULT_BITS,
) -> Layout:
    problems: list[str] = []
    padding = dict(structure.tables)
    for name in tables:
        if found := resolve(name, arrays):
            padding.setdefault(found, None)
        else:
            problems.append(f"The table {unknown(name, arrays)}.")
    hidden = _private_names(private, [*arrays, *structure.names], problems)
    for pattern in precision if isinstance(precision, Mapping) else ():
        if not matching(pattern, arrays):
            problems.append(f"In fraction_bits, {unknown(pattern, arrays)}.")

    shared: dict[bool, list[Shared]] = {True: [], False: []}
    for names in _groups(arrays, structure.ties):
        array = arrays[names[0]]
        if hidden.issuperset(names):
            continue
        if hidden.intersection(names):
            problems.append(f"{names} are tied, but only some are private. Mark all or none.")
        if not all(np.array_equal(array, arrays[name]) for name in names[1:]):
            problems.append(f"{names} are tied in the model, but their initial values differ.")
        bits = fraction_bits.of(precision, names, array.dtype.kind == "f")
        is_table = any(name in padding for name in names) and array.size > 0
        row = next((padding[name] for name in names if padding.get(name) is not None), None)
        parts = [Shared(tuple(names), array.shape, array.dtype.name, bits, row)]
        if statistics.is_statistic(names[0]) and array.dtype.kind == "f" and not is_table:
            coarse = max(0, bits - statistics.EXCESS_BITS)
            parts.append(Shared((names[0] + statistics.EXCESS,), array.shape, "float64", coarse))
        problems += _problems(names[0], array, parts[-1].range, is_table)
        shared[is_table] += parts

    if not any(array.size for group in shared.values() for array in group):
        problems.append("There is nothing to share. Pass the model's arrays to start().")
    if sum(table.shape[0] for table in shared[True] if table.shape) > MAX_ROWS // 2:
        problems.append(f"The tables have more than {MAX_ROWS // 2} rows in all. Use fewer.")
    if problems:
        raise InputError("The model cannot be trained as it is:\n- " + "\n- ".join(problems))
    kept = tuple(name for name in arrays if name in hidden)
    return Layout(tuple(shared[True]), tuple(shared[False]), kept, tuple(arrays))


def without_excess(layout: Layout) -> Layout:
    """As the first release laid the same model out. Its runs go on in that layout."""
    dense = tuple(array for array in layout.dense if not array.name.endswith(statistics.EXCESS))
    return Layout(layout.tables, dense, layout.private, layout.order)


def _groups(arrays: Mapping[str, object], ties: list[list[str]]) -> list[list[str]]:
    tied = {name: [n for n in names if n in arrays] for names in ties for name in names}
    return [tied.get(name, [name]) for name in arrays if tied.get(name, [name])[0] == name]


def _private_names(patterns: Sequence[str], names: list[str], problems: list[str]) -> set[str]:
    hidden = set()
    for pattern in patterns:
        matches = matching(pattern, names)
        if not matches:
            problems.append(f"The private parameter {unknown(pattern, names)}.")
        hidden |= matches
    return hidden


def _problems(name: str, array: NDArray[Any], limit: float, is_table: bool) -> list[str]:
    if array.dtype.kind not in "fiub":
        return [f"{name} has type {array.dtype}. Use real numbers, or mark it private."]
    problems = []
    extremes = [float(array.min()), float(array.max())] if array.size else [0.0]
    if not all(map(math.isfinite, extremes)):
        problems.append(f"{name} holds NaN or infinity. Mend it, or mark it private.")
    elif (largest := max(map(abs, extremes))) > limit:
        problems.append(
            f"{name} reaches {largest:g}, beyond the range ±{limit:g}. Lower its fraction_bits, "
            "or mark it private."
        )
    if is_table and (not array.ndim or math.prod(array.shape[1:]) > MAX_WIDTH):
        problems.append(
            f"{name} has shape {array.shape}, but a table needs rows of at most {MAX_WIDTH} "
            "values. Leave it out of tables."
        )
    return problems
