"""`flwr-fsl export`: a run's model as a file for `torch.load`."""

from argparse import Namespace
from pathlib import Path

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.results.exported_model import ExportedModel, item_ids_beside
from flwr_fsl.experiment.results.history_file import HistoryFile
from flwr_fsl.experiment.results.outputs import (
    ITEM_IDS,
    MODEL,
    SELECTED,
    Outputs,
    fsl_folder,
    refuse_sweep,
)
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.federation.sealed_model import open_sealed, sealed_model_id
from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.recsys.ranking import in_all_tables
from flwr_fsl.storage.files import refuse_existing, write_keeping_old
from flwr_fsl.submodels.layout import Arrays


def export(arguments: Namespace) -> None:
    source = arguments.source
    output = arguments.output
    refuse_existing(output)
    refuse_sweep(source)
    if not source.exists():
        raise InputError(f"{source} does not exist. Give a model.sealed, or a run's output_dir.")
    if source.is_file():
        folder = RunFolder(source.parent.absolute())
        sealed = source
    else:
        folder = RunFolder(fsl_folder(source).absolute())
        sealed = folder.sealed_model

    model_id = None
    if sealed.exists():
        arrays = _unseal(sealed, folder, arguments.key, arguments.federation)
        model_id = sealed_model_id(sealed)
    elif (folder.path / MODEL).exists():
        arrays = Outputs(folder.path.parent).model(strategy=folder.path.name)
    else:
        raise InputError(f"{source} holds no finished model. Finish the run with resume=true.")
    history = HistoryFile.read(folder.path)
    if history is not None:
        arrays = history.exported(arrays)
    ExportedModel(arrays, model_id, _selected_items(folder)).save(output)
    print(f"Wrote {output}.")

    item_ids = folder.path / ITEM_IDS
    if item_ids.exists():
        copy = item_ids_beside(output)
        write_keeping_old(copy, item_ids.read_bytes())
        print(f"Wrote {copy}: the original id of each table row.")


def _unseal(sealed: Path, folder: RunFolder, key: Path | None, federation: Path | None) -> Arrays:
    """A simulation's federation file is in its folder, and need not be named."""
    if federation is None and folder.federation.exists():
        federation = folder.federation
    if key is None or federation is None:
        lacking = []
        if key is None:
            lacking.append("the owner's private key with --key")
        if federation is None:
            lacking.append("the federation file with --federation")
        raise InputError(f"This model is sealed for its owner. Give {', and '.join(lacking)}.")
    return open_sealed(sealed, key=key, federation=federation)


def _selected_items(folder: RunFolder) -> Ints | None:
    """The items that a built-in model has trained with privacy."""
    if not (folder.path / SELECTED).exists():
        return None
    return in_all_tables(Outputs(folder.path.parent).selected(strategy=folder.path.name))
