"""Opens a run's journal, and refuses to start or resume where that could lose a model."""

import logging
import secrets
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from flwr_fsl.errors import InputError, RunStoppedError
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.protocol.coordinator.lost_journal import recall
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.messages import ROUNDS_BY_ID, Recalled, Setup
from flwr_fsl.protocol.parameters import Parameters, differences
from flwr_fsl.protocol.store import Gap
from flwr_fsl.storage.journal import Heading, RoundJournal
from flwr_fsl.storage.sqlite_file import CorruptFileError, set_aside
from flwr_fsl.submodels import growth
from flwr_fsl.submodels.layout import Layout

log = logging.getLogger("flwr.fsl")

# A resume may change these parameters, because nothing that is stored depends on them.
MAY_CHANGE = ("min_clients", "randomness")
# A model's id is a random part, a hyphen and a digest of its layout. The databases keep the id,
# so a wrong layout is noticed even when the journal is lost.
_RANDOM_BYTES = 12


def open_journal(
    folder: RunFolder | None,
    resume: bool,
    parameters: Parameters,
    layouts: list[Layout],
    grow: bool = False,
) -> RoundJournal:
    """The folder's journal, or a new one. Without a folder, the journal is kept in memory.

    A new run gets the first of `layouts`, and a stored run may have any of them. With `grow`, a
    stored run's tables may be shorter.
    """
    layout = layouts[0]
    model = f"{ROUNDS_BY_ID}{secrets.token_hex(_RANDOM_BYTES)}-{layout.digest()}"
    new_heading = Heading(Setup(model, parameters, layout.segments))
    if folder is None:
        return RoundJournal(path=None, heading=new_heading)

    try:
        journal = RoundJournal(folder.journal, new_heading)
    except CorruptFileError as error:
        set_aside(folder.journal, error)
        journal = RoundJournal(folder.journal, new_heading)
    stored = journal.heading.setup
    changes = _forbidden_changes(stored, parameters, layouts)
    if not resume and (journal.entries or _has_stores(folder)):
        if journal.entries and changes:
            raise InputError(
                f"{folder.path} holds a run with other settings. Use another directory."
            )
        raise InputError(
            f"{folder.path} holds a run. Set resume to go on, or use another directory."
        )

    if journal.entries:
        if changes:
            raise InputError(
                f"The run in {folder.path} cannot be resumed: {'; '.join(changes)}. Use its "
                "settings, or another directory."
            )
        _check_sizes(stored_layout(stored, layouts), stored, grow)
    has_same_sizes = any(stored.segments == candidate.segments for candidate in layouts)
    if journal.entries or (has_same_sizes and not changes):
        journal.heading = replace(journal.heading, setup=replace(stored, parameters=parameters))
        return journal
    # An earlier start got no further than the heading, so nothing is lost with its journal.
    folder.journal.unlink()
    return RoundJournal(folder.journal, new_heading)


def stored_layout(setup: Setup, layouts: list[Layout]) -> Layout:
    """The one of `layouts` that the stored model has, though its tables may have other sizes."""
    for candidate in layouts:
        if growth.is_of_model(candidate, setup):
            return candidate
    raise InputError(
        f"The run cannot be resumed: {growth.misfit(layouts[0], setup)}. Use its settings."
    )


def recover(
    journal: RoundJournal, network: Network, layouts: list[Layout], grow: bool = False
) -> None:
    """Fill an empty journal from the databases, if they hold a trained model."""
    asked, found = _recall_in_any_layout(journal.heading.setup, network, layouts)
    if not found:
        return
    setup = replace(asked, model=found.model).at(found.stage)
    _check_sizes(stored_layout(setup, layouts), setup, grow)

    heading = Heading(setup)
    if setup.parameters.privacy:
        # The record of what the clients have spent was lost with the journal.
        journal.add_privacy(Gap())
    if found.whole.round == 0:
        # The first sharing may have been cut short, and nothing is lost by doing it again.
        journal.rebuild(heading, head=None, versions=np.zeros(heading.setup.rows, np.uint32))
        return
    log.warning(
        "The journal is rebuilt from the databases, at round %d. It no longer shows who has "
        "trained, so a client that has lost its private state starts that afresh",
        found.whole.round,
    )
    journal.rebuild(heading, head=found.whole, versions=np.frombuffer(found.versions.data, "<u4"))


def _check_sizes(layout: Layout, stored: Setup, grow: bool) -> None:
    problems = growth.size_problems(layout, stored, grow)
    if problems:
        raise InputError(f"The run cannot be resumed. {' '.join(problems)}")


def _has_stores(folder: RunFolder) -> bool:
    stores = folder.store(0).parent
    return any(stores.glob("*.sqlite"))


def _forbidden_changes(stored: Setup, parameters: Parameters, layouts: list[Layout]) -> list[str]:
    """A clause for each way in which these settings contradict those of the stored run."""
    changes = []
    for name, (before, now) in differences(stored.parameters, parameters).items():
        if name not in MAY_CHANGE:
            changes.append(f"{name} was {before} and is now {now}")
    if not any(growth.is_of_model(layout, stored) for layout in layouts):
        changes.append(growth.misfit(layouts[0], stored))
    return changes


def _recall_in_any_layout(
    setup: Setup, network: Network, layouts: list[Layout]
) -> tuple[Setup, Recalled | None]:
    """Ask the databases what they hold. If that fails, ask again with the next layout's rows.

    It returns the set-up that they have answered to, and their answer.
    """
    all_segments = dict.fromkeys(layout.segments for layout in layouts)
    *others, last = (Setup(setup.model, setup.parameters, segments) for segments in all_segments)
    for candidate in others:
        with suppress(RunStoppedError):
            return candidate, recall(candidate, network)
    return last, recall(last, network)
