"""Opens a run's journal, and refuses to start or resume where that could lose a model."""

import hashlib
import logging
import secrets

import msgspec
import numpy as np
from msgspec.structs import replace

from flwr_fsl.errors import InputError, RunStoppedError
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.protocol.coordinator.recovery import recall
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.parameters import Parameters, differences
from flwr_fsl.protocol.store import Gap
from flwr_fsl.storage.journal import Heading, RoundJournal
from flwr_fsl.storage.sqlite_file import CorruptFileError, set_aside
from flwr_fsl.submodels.describe import without_excess
from flwr_fsl.submodels.layout import Layout

log = logging.getLogger("flwr.fsl")

# Nothing that is stored depends on these.
MAY_CHANGE = ("min_clients", "randomness")
_OTHER_LAYOUT = "the model's arrays, tables, private parameters or fraction_bits differ"


def open_journal(
    folder: RunFolder | None, resume: bool, parameters: Parameters, layout: Layout
) -> RoundJournal:
    # The databases keep the model's id, so its second half still tells a wrong layout.
    model = f"{secrets.token_hex(12)}-{_digest(layout)}"
    heading = Heading(Setup(model, parameters, layout.segments))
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
    changed += [_OTHER_LAYOUT] * (not stored_layout(stored.model, layout))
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


def stored_layout(model: str, layout: Layout) -> Layout | None:
    """How the model with this id has these arrays laid out. None if it has others."""
    known = {_digest(candidate): candidate for candidate in (without_excess(layout), layout)}
    return known.get(model.partition("-")[2])


def recover(journal: RoundJournal, network: Network, layout: Layout) -> None:
    """Fill an empty journal from the databases, if they hold a trained model."""
    setup = journal.heading.setup
    try:
        found = recall(setup, network)
    except RunStoppedError:
        if (earlier := without_excess(layout)) == layout:
            raise
        found = recall(replace(setup, segments=earlier.segments), network)
    if not found:
        return
    if not (stored := stored_layout(found.model, layout)):
        raise InputError(f"The run cannot be resumed: {_OTHER_LAYOUT}. Use its settings.")
    heading = Heading(replace(setup, model=found.model, segments=stored.segments))
    if setup.parameters.privacy:
        journal.add_privacy(Gap())
    if not found.whole.round:
        # The first sharing may have been cut short, and nothing is lost by doing it again.
        journal.rebuild(heading, None, np.zeros(heading.setup.rows, np.uint32))
        return
    log.warning(
        "The journal is rebuilt from the databases, at round %d. It no longer shows who has "
        "trained, so a client that has lost its private state starts that afresh",
        found.whole.round,
    )
    journal.rebuild(heading, found.whole, np.frombuffer(found.versions.data, "<u4"))


def _digest(layout: Layout) -> str:
    return hashlib.sha256(msgspec.msgpack.encode(layout)).hexdigest()[:16]
