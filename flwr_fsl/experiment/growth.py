"""Keeps every item in its row and every user on their client, when a run's data changes."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress

from msgspec.structs import replace

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.data import dataset_as_read, dataset_of_first_rows
from flwr_fsl.experiment.config.id_file import IdFile, stored_ids
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results.log_stream import Say
from flwr_fsl.experiment.results.outputs import ITEM_IDS, SUMMARY, Outputs
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.recsys.dataset import Dataset
from flwr_fsl.recsys.own_file import without_users
from flwr_fsl.recsys.renumbering import after_known

# No other kind of data can change under the same settings.
_FROM_FILES = ("file", "catalogue")
_RESUME_FIRST = (
    "Resume it once with the earlier file as data.path, and with the rounds that it has done. "
    "Then grow it."
)


def keep_ids(settings: Settings, outputs: Outputs, say: Say) -> None:
    """Bring the run's `IdFile` up to date with its data. No id ever leaves it or moves in it.

    Call this once `Outputs.check` has passed, and before the configuration is stored.
    """
    if settings.data.name not in _FROM_FILES:
        return
    has_begun = (outputs.path / SUMMARY).exists()
    known = stored_ids(settings) if has_begun else None
    if known and not settings.grow:
        return
    dataset = dataset_as_read(settings)
    if not known and settings.grow and has_begun:
        _check_journal(outputs, dataset)
        known = _unrecorded_ids(settings, outputs)
    if not known:
        _ids_of(dataset).write(settings)
        return

    if set(known.items).isdisjoint(dataset.item_ids):
        raise InputError(
            f"The data has none of the run's items: its ids are like {dataset.item_ids[0]!r}, and "
            f"the run's like {known.items[0]!r}. A growth cannot be undone, so none was made. "
            "Check data.path and data.item_column, or train these items in another output_dir."
        )
    users = after_known(known.users, dataset.user_ids)
    items = after_known(known.items, dataset.item_ids)
    reordered = users != list(dataset.user_ids) or items != list(dataset.item_ids)
    IdFile(reordered=reordered, users=users, items=items).write(settings)
    _describe("items", known.items, dataset.item_ids, "They keep their rows.", say)
    _describe("users", known.users, dataset.user_ids, "They keep their places.", say)


def _describe(kind: str, known: Sequence[str], found: Sequence[str], fate: str, say: Say) -> None:
    added = len(set(found).difference(known))
    lacking = len(set(known).difference(found))
    if added:
        say(f"New {kind} in the data: {added:,}.")
    if lacking:
        say(f"The data lacks {lacking:,} of the run's {kind}. {fate}")


def _ids_of(dataset: Dataset) -> IdFile:
    return IdFile(reordered=False, users=list(dataset.user_ids), items=list(dataset.item_ids))


def _check_journal(outputs: Outputs, dataset: Dataset) -> None:
    """An earlier release's stores can rebuild a journal only at the size that they have."""
    summary = outputs.summary()
    is_lost = "fsl" in summary and not RunFolder(outputs.path / "fsl").journal.exists()
    if is_lost and summary.get("digest") != dataset.digest():
        raise InputError(f"The run in {outputs.path} has lost its journal. {_RESUME_FIRST}")


def _unrecorded_ids(settings: Settings, outputs: Outputs) -> IdFile:
    """The ids of a run that has no `IdFile`, as earlier releases left it. Its data has them."""
    digest = outputs.summary().get("digest")
    items = _exported_item_ids(outputs)
    # A catalogue's digest covers its ids, and such a run has no users to record.
    if items is not None and without_users(items, notes=()).digest() == digest:
        return IdFile(reordered=False, users=[], items=items)
    for dataset in _possible_earlier_data(settings, outputs):
        if dataset.digest() == digest and items in (None, list(dataset.item_ids)):
            return _ids_of(dataset)

    # A user's client matters only for their vector and for that client's privacy budget.
    users_may_move = not settings.architecture.private and not settings.parameters.privacy
    if items is not None and users_may_move:
        return IdFile(reordered=False, users=[], items=items)
    raise InputError(
        f"The run in {outputs.path} has no record of its users, and its data file has changed in "
        f"more than lines at its end. {_RESUME_FIRST}"
    )


def _possible_earlier_data(settings: Settings, outputs: Outputs) -> Iterator[Dataset]:
    """The files that the stored configuration names, and the beginning of the present one."""
    stored = outputs.config()["data"]
    earlier_files = replace(settings.data, path=stored["path"], test_path=stored.get("test_path"))
    with suppress(InputError):
        yield dataset_as_read(replace(settings, data=earlier_files))
    with suppress(InputError):
        yield dataset_of_first_rows(settings.data, outputs.summary()["data"]["interactions"])


def _exported_item_ids(outputs: Outputs) -> list[str] | None:
    """A run that has finished once has listed its items beside its model."""
    try:
        ids: list[str] = json.loads((outputs.path / "fsl" / ITEM_IDS).read_bytes())
    except (OSError, ValueError):
        return None
    return ids
