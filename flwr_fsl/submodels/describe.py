"""Works out a model's layout, and reports all of its problems at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.messages import MAX_ROWS, MAX_WIDTH
from flwr_fsl.submodels import fraction_bits, named_settings, statistics
from flwr_fsl.submodels.fraction_bits import FractionBits, Matcher
from flwr_fsl.submodels.layout import Arrays, Layout, Shared, largest_magnitude
from flwr_fsl.submodels.names import ArrayNames, Shape, matching, resolve

if TYPE_CHECKING:
    import torch


_MOST_TABLE_ROWS = MAX_ROWS // 2  # The other half of the row numbers is left for the dense rows.


@dataclass
class Structure:
    """What a torch module shows, and its arrays do not show by themselves."""

    tables: dict[str, int | None] = field(default_factory=dict)  # each with its padding row
    ties: list[list[str]] = field(default_factory=list)  # the names of each tied weight
    shapes: dict[str, Shape | None] = field(default_factory=dict)  # for all of its state's names
    frozen: list[str] = field(default_factory=list)  # the parameters that need no gradient
    tied_tables: list[str] = field(default_factory=list)  # embeddings that a tie makes dense
    scripted_tables: list[str] = field(default_factory=list)  # embeddings that TorchScript hides


def inspect(model: "torch.nn.Module") -> Structure:
    """Find a torch module's embedding tables and tied weights."""
    import torch

    if not isinstance(model, torch.nn.Module):
        raise InputError(f"model must be a torch.nn.Module, but it is a {type(model).__name__}.")
    tables = {}
    scripted_tables = []
    for name, module in model.named_modules(remove_duplicate=False):
        # If the model is itself an embedding, the module's name is empty.
        weight = f"{name}.weight".lstrip(".")
        if isinstance(module, torch.nn.Embedding | torch.nn.EmbeddingBag):
            tables[weight] = module.padding_idx
        elif getattr(module, "original_name", None) in ("Embedding", "EmbeddingBag"):
            scripted_tables.append(weight)

    state = model.state_dict(keep_vars=True)
    lazy = [name for name, tensor in state.items() if torch.nn.parameter.is_lazy(tensor)]
    if lazy:
        raise InputError(
            f"The model's {lazy} are lazy, and have no shape yet. Call the model once on a batch "
            "before you give it to FSL."
        )
    shapes: dict[str, Shape | None] = dict.fromkeys(state)
    names_by_place: dict[object, list[str]] = {}
    for name, tensor in state.items():
        if isinstance(tensor, torch.Tensor) and tensor.numel() and not tensor.is_sparse:
            shapes[name] = tuple(tensor.shape)
            names_by_place.setdefault(_place_in_memory(tensor), []).append(name)
    ties = [names for names in names_by_place.values() if len(names) > 1]

    tied_tables = []
    for names in ties:
        # A table that is tied to an output layer has every row read and changed in every step.
        if not all(name in tables for name in names):
            tied_tables += [name for name in names if name in tables]
    tables = {name: row for name, row in tables.items() if name not in tied_tables}

    parameters = model.named_parameters(remove_duplicate=False)
    frozen = [name for name, parameter in parameters if not parameter.requires_grad]
    return Structure(tables, ties, shapes, frozen, tied_tables, scripted_tables)


def frozen_names(structure: Structure, shapes: Mapping[str, Shape]) -> set[str]:
    """The module's frozen parameters, under the names of the arrays that have these shapes."""
    known = ArrayNames(shapes, structure.shapes, structure.ties)
    return {known.certain.get(name, name) for name in structure.frozen}


def describe(
    arrays: Arrays,
    structure: Structure,
    tables: Sequence[str] = (),
    private: Sequence[str] = (),
    precision: FractionBits = fraction_bits.DEFAULT_BITS,
) -> Layout:
    """Sort the initial arrays into tables, dense arrays and private arrays, or refuse them."""
    return possible_layouts(arrays, structure, tables, private, precision, with_privacy=False)[0]


def _layout(
    arrays: Arrays,
    tables: Sequence[str],
    private: Sequence[str],
    precision: FractionBits,
    known: ArrayNames,
    structure: Structure,
    matcher: Matcher,
) -> tuple[Layout, list[str]]:
    """One reading of the settings, and its problems. `matcher` applies the patterns of bits."""
    problems: list[str] = []
    padding_by_table = dict(structure.tables)
    for name in named_settings.find_tables(tables, known, problems):
        padding_by_table.setdefault(name, None)
    private_names = named_settings.find_private(private, known, problems)
    groups = _tied_groups(arrays, structure.ties)
    shared_groups = [names for names in groups if not private_names.issuperset(names)]

    found_tables: list[Shared] = []
    dense: list[Shared] = []
    for names in shared_groups:
        array = arrays[names[0]]
        if not all(np.array_equal(array, arrays[name]) for name in names[1:]):
            problems.append(f"{names} are tied in the model, but their initial values differ.")
        bits = fraction_bits.of(precision, names, floating=array.dtype.kind == "f", matcher=matcher)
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
    in_order = tuple(name for name in arrays if name in private_names)
    layout = Layout(tuple(found_tables), tuple(dense), private=in_order, order=tuple(arrays))
    return layout, problems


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

    The module's tables and ties hold under the arrays' names wherever those are certain. With
    privacy, padding rows and ties follow likely names too. A padding row would else get votes, and
    each copy of a tied weight its own noise. A stored run may have taken all names literally, but
    every layout has the same private arrays, so that no resume shares one.
    """
    shapes = {name: array.shape for name, array in arrays.items()}
    known = ArrayNames(shapes, structure.shapes, structure.ties)
    read = partial(_layout, arrays, tables, private, precision, known)

    matched = _under_certain_names(structure, known)
    if with_privacy:
        matched = _under_likely_names(matched, known, tables)
    layout, problems = read(matched, known.matching)
    _check_names(layout, structure, precision, known, problems)
    if problems:
        raise InputError("The model cannot be trained as it is:\n- " + "\n- ".join(problems))

    literal, _ = read(structure, matching)
    layouts = [layout, literal, without_excess(literal)]
    if with_privacy:
        with_padding, _ = read(_under_likely_names(structure, known, tables), matching)
        layouts.append(with_padding)
    return list(dict.fromkeys(layouts))


def without_excess(layout: Layout) -> Layout:
    """The layout with each statistic in one array, which runs of format 1 have and go on with."""
    dense = tuple(array for array in layout.dense if not array.name.endswith(statistics.EXCESS))
    return Layout(layout.tables, dense, layout.private, layout.order)


def _check_names(
    layout: Layout,
    structure: Structure,
    precision: FractionBits,
    known: ArrayNames,
    problems: list[str],
) -> None:
    """Note the module's tables and the patterns of bits that may have missed their arrays."""
    table_names = [name for table in layout.tables for name in table.names]
    placed = {*table_names, *layout.private}
    named_settings.check_tables_are_placed(structure.tables, placed, known, problems)
    shared = [list(array.names) for array in without_excess(layout).shared]
    named_settings.check_fraction_bits(precision, known, shared, problems)


def _under_certain_names(structure: Structure, known: ArrayNames) -> Structure:
    """The structure with its tables and ties under the arrays' names, where those are certain."""
    tables = {known.certain.get(name, name): row for name, row in structure.tables.items()}
    ties = [[known.certain.get(name, name) for name in tied] for tied in structure.ties]
    return replace(structure, tables=tables, ties=ties)


def _under_likely_names(
    structure: Structure, known: ArrayNames, tables: Sequence[str]
) -> Structure:
    """The structure with its ties, and the padding rows of `tables`, under the arrays' names."""
    renamed = known.renamed
    ties = []
    for tied in structure.ties:
        array_names = [renamed.get(name, name) for name in tied]
        ties.append(list(dict.fromkeys(array_names)))

    # A renamed embedding is a table only if the user lists it, or a name that is tied to it.
    listed = {resolve(table, known.in_arrays) for table in tables}
    for tied in ties:
        if listed.intersection(tied):
            listed.update(tied)
    padding_by_table = dict(structure.tables)
    for model_name, padding in structure.tables.items():
        array_name = renamed.get(model_name, model_name)
        if padding is not None and array_name in listed:
            padding_by_table[array_name] = padding
    return replace(structure, tables=padding_by_table, ties=ties)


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
    if math.isnan(largest):
        problems.append(f"{name} holds NaN. Give it numbers, or leave it out of the arrays.")
    elif math.isinf(largest):
        problems.append(f"{name} holds infinity. Mend it, or mark it private.")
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
