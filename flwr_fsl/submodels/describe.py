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
from flwr_fsl.submodels.layout import Arrays, Layout, Shared, largest_magnitude
from flwr_fsl.submodels.names import ArrayNames, Shape, resolve

if TYPE_CHECKING:
    import torch


_MOST_TABLE_ROWS = MAX_ROWS // 2  # The other half of the row numbers is left for the dense rows.


@dataclass
class Structure:
    """What a torch module shows, and its arrays do not show by themselves."""

    tables: dict[str, int | None] = field(default_factory=dict)  # each with its padding row
    ties: list[list[str]] = field(default_factory=list)  # the names of each tied weight
    shapes: dict[str, Shape | None] = field(default_factory=dict)  # for all of its state's names


def inspect(model: "torch.nn.Module") -> Structure:
    """Find a torch module's embedding tables and tied weights."""
    import torch

    if not isinstance(model, torch.nn.Module):
        raise InputError(f"model must be a torch.nn.Module, but it is a {type(model).__name__}.")
    tables = {}
    for name, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, torch.nn.Embedding | torch.nn.EmbeddingBag):
            # If the model is itself an embedding, the module's name is empty.
            tables[f"{name}.weight".lstrip(".")] = module.padding_idx

    state = model.state_dict(keep_vars=True)
    shapes: dict[str, Shape | None] = dict.fromkeys(state)
    names_by_place: dict[object, list[str]] = {}
    for name, tensor in state.items():
        if isinstance(tensor, torch.Tensor) and tensor.numel() and not tensor.is_sparse:
            shapes[name] = tuple(tensor.shape)
            names_by_place.setdefault(_place_in_memory(tensor), []).append(name)
    ties = [names for names in names_by_place.values() if len(names) > 1]

    for names in ties:
        # A table that is tied to an output layer has every row read and changed in every step.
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
    """Sort the initial arrays into tables, dense arrays and private arrays, or refuse them."""
    problems: list[str] = []
    shapes = {name: array.shape for name, array in arrays.items()}
    known = ArrayNames(shapes, structure.shapes, structure.ties)

    padding_by_table = dict(structure.tables)
    for name in named_settings.find_tables(tables, known, problems):
        padding_by_table.setdefault(name, None)
    private_names = named_settings.find_private(private, known, problems)
    groups = _tied_groups(arrays, structure.ties)
    shared_groups = [names for names in groups if not private_names.issuperset(names)]
    named_settings.check_fraction_bits(precision, known, shared_groups, problems)

    found_tables: list[Shared] = []
    dense: list[Shared] = []
    for names in shared_groups:
        array = arrays[names[0]]
        if not all(np.array_equal(array, arrays[name]) for name in names[1:]):
            problems.append(f"{names} are tied in the model, but their initial values differ.")
        bits = fraction_bits.of(precision, names, floating=array.dtype.kind == "f")
        padding = _padding_row(names, padding_by_table)
        shared = Shared(tuple(names), array.shape, array.dtype.name, bits, padding)
        if array.size and any(name in padding_by_table for name in names):
            found_tables.append(shared)
            problems += _problems(shared.name, array, shared.range, is_table=True)
        else:
            parts = _stored_parts(shared)
            dense += parts
            problems += _problems(shared.name, array, parts[-1].range, is_table=False)

    problems += _problems_of_size(found_tables, dense)
    if problems:
        raise InputError("The model cannot be trained as it is:\n- " + "\n- ".join(problems))
    in_order = tuple(name for name in arrays if name in private_names)
    return Layout(tuple(found_tables), tuple(dense), private=in_order, order=tuple(arrays))


def possible_layouts(
    arrays: Arrays,
    structure: Structure,
    tables: Sequence[str],
    private: Sequence[str],
    precision: FractionBits,
    *,
    with_privacy: bool,
) -> list[Layout]:
    """The layout of a new run, followed by the others that a stored run of this model may have.

    With privacy, padding rows and ties hold even where the arrays have other names than the
    module's. A padding row would else get votes, and each copy of a tied weight its own noise.
    Without privacy neither does harm, and following the names would change the trained model.
    """
    as_named = describe(arrays, structure, tables, private, precision)
    layouts = [as_named, without_excess(as_named)]
    if with_privacy:
        renamed = _under_array_names(structure, arrays, tables)
        if renamed != structure:
            layouts.insert(0, describe(arrays, renamed, tables, private, precision))
    return layouts


def without_excess(layout: Layout) -> Layout:
    """The layout with each statistic in one array, which runs of format 1 have and go on with."""
    dense = tuple(array for array in layout.dense if not array.name.endswith(statistics.EXCESS))
    return Layout(layout.tables, dense, layout.private, layout.order)


def _under_array_names(structure: Structure, arrays: Arrays, tables: Sequence[str]) -> Structure:
    """The structure with its ties, and the padding rows of `tables`, under the arrays' names."""
    shapes = {name: array.shape for name, array in arrays.items()}
    renamed = ArrayNames(shapes, structure.shapes, structure.ties).renamed
    ties = []
    for tied in structure.ties:
        array_names = [renamed.get(name, name) for name in tied]
        ties.append(list(dict.fromkeys(array_names)))

    # A renamed embedding is a table only if the user lists it, or a name that is tied to it.
    listed = {resolve(table, arrays) for table in tables}
    for tied in ties:
        if listed.intersection(tied):
            listed.update(tied)
    padding_by_table = dict(structure.tables)
    for model_name, padding in structure.tables.items():
        array_name = renamed.get(model_name, model_name)
        if padding is not None and array_name in listed:
            padding_by_table[array_name] = padding
    return Structure(padding_by_table, ties, structure.shapes)


def _place_in_memory(tensor: "torch.Tensor") -> object:
    """Tensors are tied if this is equal. One on the meta device has no address, but only an id."""
    address = tensor.data_ptr() or id(tensor)
    return address, tensor.shape, tensor.stride()


def _tied_groups(arrays: Mapping[str, object], ties: list[list[str]]) -> list[list[str]]:
    """The names of each distinct array, in the order of their first names."""
    group_of = {}
    for tied in ties:
        present = [name for name in tied if name in arrays]
        for name in present:
            group_of[name] = present
    groups = []
    for name in arrays:
        group = group_of.get(name, [name])
        if group[0] == name:
            groups.append(group)
    return groups


def _padding_row(names: list[str], padding_by_table: Mapping[str, int | None]) -> int | None:
    for name in names:
        if padding_by_table.get(name) is not None:
            return padding_by_table[name]
    return None


def _stored_parts(array: Shared) -> list[Shared]:
    """A dense array as it is stored. A running statistic has a second part, with a wider range."""
    if not (statistics.is_statistic(array.name) and np.dtype(array.dtype).kind == "f"):
        return [array]
    coarse_bits = max(0, array.fraction_bits - statistics.EXCESS_BITS)
    excess = Shared((array.name + statistics.EXCESS,), array.shape, "float64", coarse_bits)
    return [array, excess]


def _problems(name: str, array: NDArray[Any], limit: float, *, is_table: bool) -> list[str]:
    """What keeps one array from being shared, if its values must stay within ±`limit`."""
    if array.dtype.kind not in "fiub":
        return [f"{name} has type {array.dtype}. Use real numbers, or mark it private."]
    problems = []
    largest = largest_magnitude(array)
    if not math.isfinite(largest):
        problems.append(f"{name} holds NaN or infinity. Mend it, or mark it private.")
    elif largest > limit:
        problems.append(
            f"{name} reaches {largest:g}, beyond the range ±{limit:g}. Lower its fraction_bits, "
            "or mark it private."
        )
    if is_table and (array.ndim == 0 or math.prod(array.shape[1:]) > MAX_WIDTH):
        problems.append(
            f"{name} has shape {array.shape}, but a table needs rows of at most {MAX_WIDTH} "
            "values. Leave it out of tables."
        )
    return problems


def _problems_of_size(tables: list[Shared], dense: list[Shared]) -> list[str]:
    if not any(array.size for array in tables + dense):
        return ["There is nothing to share. Pass the model's arrays to start()."]
    if sum(table.shape[0] for table in tables if table.shape) > _MOST_TABLE_ROWS:
        return [f"The tables have more than {_MOST_TABLE_ROWS} rows in all. Use fewer."]
    return []
