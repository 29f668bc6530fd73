"""Works out a model's layout, and reports all of its problems at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.messages import MAX_ROWS, MAX_WIDTH
from flwr_fsl.submodels import fraction_bits, named_settings, statistics
from flwr_fsl.submodels.fraction_bits import FractionBits
from flwr_fsl.submodels.layout import Arrays, Layout, Shared
from flwr_fsl.submodels.names import ArrayNames, Shape

if TYPE_CHECKING:
    import torch


@dataclass
class Structure:
    """What a model's arrays do not show by themselves."""

    tables: dict[str, int | None] = field(default_factory=dict)  # with the padding row
    ties: list[list[str]] = field(default_factory=list)
    shapes: dict[str, Shape | None] = field(default_factory=dict)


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
    shapes: dict[str, Shape | None] = dict.fromkeys(state)
    for name, tensor in state.items():
        if isinstance(tensor, torch.Tensor) and tensor.numel() and not tensor.is_sparse:
            shapes[name] = tuple(tensor.shape)
            place = (tensor.data_ptr() or id(tensor), tensor.shape, tensor.stride())
            groups.setdefault(place, []).append(name)
    ties = [names for names in groups.values() if len(names) > 1]
    for names in ties:
        # Tied to an output layer, a table has every row read and changed in every step.
        if not all(name in tables for name in names):
            tables = {name: row for name, row in tables.items() if name not in names}
    return Structure(tables, ties, shapes)


def describe(
    arrays: Arrays,
    structure: Structure,
    tables: Sequence[str] = (),
    private: Sequence[str] = (),
    precision: FractionBits = fraction_bits.DEFAULT_BITS,
) -> Layout:
    problems: list[str] = []
    shapes = {name: array.shape for name, array in arrays.items()}
    known = ArrayNames(shapes, structure.shapes, structure.ties)
    padding = dict(structure.tables)
    for name in named_settings.find_tables(tables, known, problems):
        padding.setdefault(name, None)
    hidden = named_settings.find_private(private, known, problems)
    groups = _groups(arrays, structure.ties)
    shared_groups = [names for names in groups if not hidden.issuperset(names)]
    named_settings.check_fraction_bits(precision, known, shared_groups, problems)

    shared: dict[bool, list[Shared]] = {True: [], False: []}
    for names in shared_groups:
        array = arrays[names[0]]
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
