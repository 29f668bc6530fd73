"""Opens a run's journal, and refuses to start or resume where that could lose a model."""

import secrets

import msgspec
from msgspec.structs import replace

from flwr_fsl.errors import InputError
from flwr_fsl.flower.folder import RunFolder
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.parameters import Parameters, differences
from flwr_fsl.protocol.store import StoreError
from flwr_fsl.storage.journal import Heading, RoundJournal
from flwr_fsl.submodels.layout import Layout

# Nothing that is stored depends on these.
MAY_CHANGE = ("min_clients", "randomness")


def open_journal(
    folder: RunFolder | None, resume: bool, parameters: Parameters, layout: Layout
) -> tuple[RoundJournal, Setup]:
    setup = Setup(secrets.token_hex(16), parameters, layout.segments)
    heading = Heading(setup, msgspec.msgpack.encode(layout))
    if folder is None:
        return RoundJournal(None, heading), setup
    if not folder.journal.exists() and any(folder.store(0).parent.glob("*.sqlite")):
        raise InputError(f"{folder.path} has shares but no journal. Restore {folder.journal}.")
    try:
        journal = RoundJournal(folder.journal, heading)
    except StoreError as error:
        raise InputError(
            f"The journal cannot be read: {error}. Restore it from a backup."
        ) from None
    if journal.entries and not resume:
        raise InputError(
            f"{folder.path} holds a run. Set resume to go on, or use another directory."
        )
    stored = journal.heading
    changed = [
        f"{name} was {before} and is now {now}"
        for name, (before, now) in differences(stored.setup.parameters, parameters).items()
        if name not in MAY_CHANGE
    ]
    if msgspec.msgpack.decode(stored.layout, type=Layout) != layout:
        changed.append("the model's arrays, tables, private parameters or fraction_bits differ")
    if changed:
        raise InputError(
            f"The run in {folder.path} cannot be resumed: {'; '.join(changed)}. Use its settings, "
            "or another directory."
        )
    return journal, replace(stored.setup, parameters=parameters)
