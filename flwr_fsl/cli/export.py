"""`flwr-fsl export`: a run's model as a file for `torch.load`."""

import sys
from argparse import Namespace
from pathlib import Path

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.results.exported_model import ExportedModel, digest_of, item_ids_beside
from flwr_fsl.experiment.results.history_file import HISTORY, HistoryFile
from flwr_fsl.experiment.results.outputs import (
    CONFIG,
    ITEM_IDS,
    MODEL,
    SELECTED,
    Outputs,
    fsl_folder,
    refuse_sweep,
)
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.federation.sealed_model import open_sealed, sealed_layout, sealed_setup
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.store import StoreError
from flwr_fsl.recsys.architecture import ITEM_TABLE
from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.recsys.ranking import in_all_tables
from flwr_fsl.storage.files import refuse_existing, write_keeping_old
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.submodels.layout import Arrays, Layout
from flwr_fsl.submodels.listing import by_module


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

    setup: Setup | None
    if sealed.exists():
        arrays = _unseal(sealed, folder, arguments.key, arguments.federation)
        setup = sealed_setup(sealed)
    elif (folder.path / MODEL).exists():
        arrays = Outputs(folder.path.parent).model(strategy=folder.path.name)
        setup = _journals_setup(folder)
    else:
        raise InputError(_no_model(source, folder))
    history = HistoryFile.read(folder.path)
    if history is not None:
        arrays = history.exported(arrays)
    item_ids = folder.path / ITEM_IDS
    model = ExportedModel(
        arrays,
        model_id=setup.model if setup else None,
        selected=_selected_items(folder),
        ids_digest=_digest_of_ids(item_ids),
    )
    model.save(output)
    print(f"Wrote {output}.")
    if sealed.exists():
        _tell_of_private_arrays(sealed_layout(sealed))

    copy = item_ids_beside(output)
    if item_ids.exists():
        write_keeping_old(copy, item_ids.read_bytes())
        print(f"Wrote {copy}: the original id of each table row.")
        _warn_of_missing_files(folder, model, setup)
    elif copy.exists():
        _warn(f"{item_ids} is missing, so {copy} is an earlier export's, and may not fit.")


def _no_model(source: Path, folder: RunFolder) -> str:
    """Only the built-in experiment writes the model of embedded databases to a file."""
    is_built_in = (folder.path.parent / CONFIG).exists()
    if is_built_in or not folder.journal.exists():
        return f"{source} holds no finished model. Finish the run with resume=true."
    return (
        f"{source} holds no model.sealed. A run with database servers or nodes writes one when it "
        "ends, so finish it with resume=True. With embedded databases there is none: start() "
        "returns the model as Result.arrays, also in a resume that has no round left to train."
    )


def _tell_of_private_arrays(layout: Layout) -> None:
    if not layout.private:
        return
    names = by_module(layout.private, layout.order)
    print(f"It lacks the private arrays, which stay on each client: {names}.")


def _journals_setup(folder: RunFolder) -> Setup | None:
    """The run's set-up, if its journal is there and can be read. An export can do without."""
    if not folder.journal.exists():
        return None
    try:
        return RoundJournal(folder.journal).heading.setup
    except StoreError:
        return None


def _digest_of_ids(path: Path) -> str | None:
    """None if there is no list of ids, which `flwr-fsl recommend` then reports."""
    try:
        return digest_of(msgspec.json.decode(path.read_bytes(), type=list[str]))
    except (OSError, msgspec.DecodeError):
        return None


def _warn_of_missing_files(folder: RunFolder, model: ExportedModel, setup: Setup | None) -> None:
    """A built-in model ranks wrongly if it was copied without some of the run's .json files."""
    remedy = "put the run's {} beside the model, and export again."
    if setup and setup.parameters.privacy and model.selected is None:
        _warn(
            "this model was trained with privacy, and its untrained items will be ranked like the "
            f"others. To put them last, {remedy.format(SELECTED)}"
        )
    is_a_copy = not (folder.path.parent / CONFIG).exists()
    # Only its own file tells a history model from matrix factorisation.
    if is_a_copy and list(model.arrays) == [ITEM_TABLE]:
        _warn(f"this export ranks as model=mf. If it is of model=history, {remedy.format(HISTORY)}")


def _warn(text: str) -> None:
    print(f"Warning: {text}", file=sys.stderr)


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
