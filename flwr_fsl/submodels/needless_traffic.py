"""Says at a run's start which arrays travel at a cost that their user may not expect."""

import logging
from collections.abc import Collection, Sequence

from flwr_fsl.submodels.describe import Structure, frozen_names
from flwr_fsl.submodels.layout import Arrays, Layout, Shared
from flwr_fsl.submodels.names import ArrayNames

log = logging.getLogger("flwr.fsl")

_NAMES_SHOWN = 8
_ALL_FROZEN = (
    "[name for name, weight in model.named_parameters(remove_duplicate=False) "
    "if not weight.requires_grad]"
)


def report(structure: Structure, arrays: Arrays, layout: Layout) -> None:
    """Warn of frozen arrays, and of embeddings that are dense."""
    shapes = {name: array.shape for name, array in arrays.items()}
    known = ArrayNames(shapes, structure.shapes, structure.ties)
    names_of_frozen = frozen_names(structure, shapes)
    frozen = [array for array in layout.shared if names_of_frozen.issuperset(array.names)]
    if frozen:
        _report_frozen(frozen, layout)

    trained_dense = [array for array in layout.dense if array not in frozen]
    tied_names = {known.certain.get(name, name) for name in structure.tied_tables}
    for array in trained_dense:
        if tied_names.intersection(array.names):
            _report_tied(array, tied_names)

    dense_names = {name for array in trained_dense for name in array.names}
    for table in structure.tables:
        candidates = known.guessed.get(table, [])
        if candidates and dense_names.issuperset(candidates):
            log.warning(
                "The model's table %r is not among the arrays, so it does not travel by rows. If "
                "it is one of %s, add that name to tables",
                table,
                candidates,
            )
    hidden = [known.certain.get(name, name) for name in structure.scripted_tables]
    hidden = [name for name in hidden if name in dense_names]
    if hidden:
        log.warning(
            "The model is scripted or traced, so its embeddings %s are not taken for tables, and "
            "travel whole. Give FSL the module as it was before torch.jit",
            hidden,
        )


def no_table_advice(structure: Structure) -> str:
    """What to do if the clients name rows, but the run has no table."""
    if not structure.shapes:
        return "Give FSL model=<the torch module>, or tables=[<names>]"
    if structure.tied_tables:
        return "The model's embedding is tied to another layer, so it cannot be a table"
    return "List the arrays that are read by rows in tables=[<names>], and keep them out of private"


def _report_frozen(frozen: Sequence[Shared], layout: Layout) -> None:
    names = [name for array in frozen for name in array.names]
    shared_names = {name for array in layout.shared for name in array.names}
    patterns = _covering(names, others=shared_names.difference(names))
    shown = repr(patterns) if len(patterns) <= _NAMES_SHOWN else _ALL_FROZEN
    remedy = f"In a new run, add {shown} to private, and a client gets them in one round only"

    tables = [array.name for array in frozen if array in layout.tables]
    if len(frozen) == len(layout.shared):
        remedy = "That is all that is shared, so see that the clients do not freeze theirs too"
    elif tables:
        remedy += f". Then leave {tables} out of the rows function and max_rows"
    log.warning(
        "The model has %s frozen values (requires_grad=False), which travel in every round as if "
        "they were trained. %s",
        f"{sum(array.size for array in frozen):,}",
        remedy,
    )


def _covering(names: Sequence[str], others: Collection[str]) -> list[str]:
    """The fewest modules and arrays that stand for all of `names`, and for none of `others`."""
    taken = {module for name in others for module in _modules_of(name)}
    patterns = []
    for name in names:
        free = [module for module in _modules_of(name) if module not in taken]
        patterns.append(free[0] if free else name)
    return list(dict.fromkeys(patterns))


def _modules_of(name: str) -> list[str]:
    """The modules that hold an array, from the outermost on."""
    parts = name.split(".")
    return [".".join(parts[:depth]) for depth in range(1, len(parts))]


def _report_tied(array: Shared, embeddings: Collection[str]) -> None:
    table = next(name for name in array.names if name in embeddings)
    outputs = [name for name in array.names if name not in embeddings]
    log.warning(
        "%s is dense and travels whole, because it is tied to %s, which reads and changes all its "
        "rows. If it need not be trained, freeze it and add %s to private. To train it by rows, "
        "drop that layer, and score only the declared rows, as a sampled softmax does",
        table,
        ", ".join(outputs) or "an output layer",
        list(array.names),
    )
