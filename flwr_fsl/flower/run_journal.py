"""Opens a run's journal, and refuses to start or resume where that could lose a model."""

import hashlib
import logging
import secrets

import msgspec
import numpy as np
from msgspec.structs import replace

from flwr_fsl.errors import InputError
from flwr_fsl.flower.folder import RunFolder
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.parameters import Parameters, differences
from flwr_fsl.protocol.recovery import recall
from flwr_fsl.protocol.switchboard import Network
from flwr_fsl.storage.journal import Heading, RoundJournal
from flwr_fsl.storage.sqlite_file import CorruptFileError, set_aside
from flwr_fsl.submodels.layout import Layout

log = logging.getLogger("flwr.fsl")

# Nothing that is stored depends on these.
MAY_CHANGE = ("min_clients", "randomness")
_OTHER_LAYOUT = "the model's arrays, tables, private parameters or fraction_bits differ"


def open_journal(
    folder: RunFolder | None, resume: bool, parameters: Parameters, layout: Layout
) -> RoundJournal:
    # The databases keep the model's id, so its second half still tells a wrong layout.
    digest = hashlib.sha256(msgspec.msgpack.encode(layout)).hexdigest()
    heading = Heading(Setup(f"{secrets.token_hex(12)}-{digest[:16]}", parameters, layout.segments))
    if folder is None:
        return RoundJournal(None, heading)
    try:
        journal = RoundJournal(folder.journal, heading)
    except CorruptFileError as error:
        set_aside(folder.journal, error)
        journal = RoundJournal(folder.journal, heading)
    if not resume and (journal.entries or any(folder.store(0).parent.glob("*.sqlite"))):
        raise InputError(
            f"{folder.path} holds a run. Set resume to go on, or use another directory."
        )
    stored = journal.heading.setup
    changed = [
        f"{name} was {before} and is now {now}"
        for name, (before, now) in differences(stored.parameters, parameters).items()
        if name not in MAY_CHANGE
    ]
    changed += [_OTHER_LAYOUT] * (not _same_layout(stored.model, heading.setup.model))
    if changed and journal.entries:
        raise InputError(
            f"The run in {folder.path} cannot be resumed: {'; '.join(changed)}. Use its settings, "
            "or another directory."
        )
    if changed:  # An earlier start got no further than the heading.
        folder.journal.unlink()
        return RoundJournal(folder.journal, heading)
    journal.heading = Heading(replace(stored, parameters=parameters))
    return journal


def recover(journal: RoundJournal, network: Network) -> None:
    """Fill an empty journal from the databases, if they hold a model."""
    setup = journal.heading.setup
    if found := recall(setup, network):
        if not _same_layout(found.model, setup.model):
            raise InputError(f"The run cannot be resumed: {_OTHER_LAYOUT}. Use its settings.")
        log.warning(
            "The journal is rebuilt from the databases, at round %d. It no longer shows who has "
            "trained, so a client that has lost its private state starts that afresh",
            found.whole.round,
        )
        heading = Heading(replace(setup, model=found.model))
        journal.rebuild(heading, found.whole, np.frombuffer(found.versions.data, "<u4"))


def _same_layout(model: str, other: str) -> bool:
    return model.partition("-")[2] == other.partition("-")[2]
