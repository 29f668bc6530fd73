"""A resume whose initial arrays have more rows than the stored model, or than the clients hold."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from flwr.app import ArrayRecord
from msgspec.structs import replace

from flwr_fsl.flower.records import view_record
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.protocol.coordinator.complaints import AppsFailedError
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.coordinator.dp_coordinator import selected_rows
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.store import Events
from flwr_fsl.storage.journal import PrivateLengths, RoundJournal
from flwr_fsl.submodels.growth import resized_tables, with_rows
from flwr_fsl.submodels.layout import InitialModel, Layout

log = logging.getLogger("flwr.fsl")


@contextmanager
def at_stored_size(instructions: Instructions, setup: Setup) -> Iterator[None]:
    """Within the block, clients are told the stored sizes, so that they can carry repairs."""
    settings = instructions.handler_settings
    stored = with_rows(settings.layout, setup.stage.rows)
    instructions.handler_settings = replace(settings, layout=stored)
    try:
        yield
    finally:
        instructions.handler_settings = settings


def add_rows(coordinator: Coordinator, layout: Layout, initial: ArrayRecord, sender: str) -> None:
    """Commit the growth of the stored tables to their sizes in `layout`, and say what it means."""
    tables = resized_tables(layout, coordinator.setup)
    rows = [segment.rows for segment in layout.segments]
    coordinator.grow(rows, InitialModel(layout, view_record(initial)), sender)

    for name, before, now in tables:
        log.info("%s has grown from %d to %d rows", name, before, now)
    # A journal that was rebuilt has lost the selection, which the written rows then stand for.
    journal = coordinator.journal
    has_selected = selected_rows(journal, coordinator.setup) is not None or journal.versions.any()
    if coordinator.setup.parameters.privacy and has_selected:
        log.warning(
            "With privacy, a run selects its rows once. So the new rows of %s are not selected, "
            "and keep their initial values. Only a new run can train them",
            ", ".join(name for name, _, _ in tables),
        )


@contextmanager
def explaining_failures(journal: RoundJournal, layout: Layout, events: Events) -> Iterator[None]:
    """If the round in this block is the first after a growth, name that where apps fail."""
    advice = _advice_on_new_sizes(journal, layout)
    if advice is None:
        yield
        return
    rejected_before = events.rejected_updates
    try:
        yield
    except AppsFailedError as error:
        raise AppsFailedError(f"{error} {advice}.") from None
    if events.rejected_updates > rejected_before:
        log.warning("Some clients' apps have failed. %s", advice)


def _advice_on_new_sizes(journal: RoundJournal, layout: Layout) -> str | None:
    """None unless tables have grown since the last committed round."""
    committed = len(journal.entries) - 1
    since = [earlier for earlier in journal.heading.earlier if earlier.last_round == committed]
    if not since:
        return None
    tables = resized_tables(layout, journal.heading.setup.at(since[0].stage))
    changes = [f"{name} grew from {before} to {now} rows" for name, before, now in tables]
    return (
        f"Just before this round, {', and '.join(changes)}. An app that fixes a table's size must "
        "be updated, and its client restarted"
    )


def note_private_arrays(journal: RoundJournal, instructions: Instructions, grow: bool) -> None:
    """Record which private arrays have grown, and have their new rows sent to the clients.

    The journal keeps this, because a client may not be sampled until after a later resume.
    """
    known = journal.heading.private
    lengths = {name: array.shape[0] for name, array in instructions.private.items() if array.shape}
    if not journal.entries:
        record = PrivateLengths(lengths)
    elif grow:
        record = _after_growth(known, lengths, round=len(journal.entries) - 1)
    else:
        _warn_of_longer_arrays(known, lengths)
        record = known
    if record != known:
        journal.store_heading(replace(journal.heading, private=record))
    instructions.private_grown_after = record.grown_after
    instructions.handler_settings = replace(instructions.handler_settings, grown=record.grown)


def _after_growth(known: PrivateLengths, lengths: dict[str, int], round: int) -> PrivateLengths:
    """An array whose earlier length is not known may have grown, and so counts as grown."""
    longer = {name: now for name, now in lengths.items() if now > known.lengths.get(name, 0)}
    if not longer:
        return known
    grown = tuple(sorted({*known.grown, *longer}))
    return PrivateLengths(known.lengths | longer, grown, grown_after=round)


def _warn_of_longer_arrays(known: PrivateLengths, lengths: dict[str, int]) -> None:
    for name, before in known.lengths.items():
        if lengths.get(name, 0) > before:
            log.warning(
                "The private array %s had %d rows, and has %d now. Set grow=True to give the new "
                "rows to the clients that have trained it",
                name,
                before,
                lengths[name],
            )
