"""`flwr-fsl status`: each database's health, from local stores, from servers or from nodes."""

from argparse import Namespace
from pathlib import Path

from flwr_fsl.cli import health
from flwr_fsl.errors import FSLError, InputError, RunStoppedError
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.protocol.coordinator.roster import DatabaseRoster
from flwr_fsl.protocol.messages import Status
from flwr_fsl.protocol.store import Events, StoreError
from flwr_fsl.servers.bodies import Call
from flwr_fsl.servers.link import MismatchError, TooSlowError
from flwr_fsl.servers.links import Links
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.storage.shares import ShareStore
from flwr_fsl.storage.sqlite_file import BusyError

# A server checks every row of its store before it answers, which can take minutes.
_REPLY_SECONDS = 600


def status(arguments: Namespace) -> None:
    sources = [arguments.folder, arguments.key, arguments.superlink]
    given = [source for source in sources if source]
    lacks_federation = not arguments.folder and not arguments.federation
    if len(given) != 1 or lacks_federation:
        raise InputError(
            "Give either a run's folder, or --federation with the coordinator's --key (for "
            "database servers) or with --superlink (for database nodes)."
        )
    if arguments.folder:
        _inspect_stores(arguments.folder)
    elif arguments.key:
        links = Links(
            arguments.federation,
            arguments.key,
            arguments.root_certificates,
            trust_setting="--root-certificates",
        )
        _ask_servers(links)
    else:
        from flwr_fsl.cli import node_status  # Only this way of asking needs Flower.

        node_status.ask(arguments.superlink, Federation.load(arguments.federation))


def _ask_servers(links: Links) -> None:
    answers = links.statuses(Call(verify=True), _REPLY_SECONDS)
    found: dict[int, health.State] = {}
    for index, answer in answers.items():
        if isinstance(answer, MismatchError | TooSlowError):
            found[index] = health.Unknown(health.one_line(str(answer)))
        elif isinstance(answer, FSLError):
            found[index] = health.one_line(str(answer))
        else:
            found[index] = answer
    health.show_reported(links.file.current().protocol, found, unheard={}, say=print)


def _inspect_stores(path: Path) -> None:
    """Check the stores in a run's own folder against its journal."""
    from flwr_fsl.experiment.results.outputs import fsl_folder, refuse_sweep

    folder = RunFolder(fsl_folder(path))
    refuse_sweep(path)
    if not folder.journal.exists():
        if folder.stores.exists():
            raise InputError(f"{folder.journal} is missing. Resume the run, which rebuilds it.")
        raise InputError(f"{path} holds no FSL run. Give a run's output_dir.")
    if not folder.stores.exists():
        raise InputError(
            f"{path} holds no stores. If the run's databases are servers, ask them with "
            "--federation and --key in place of the folder. If they are nodes, ask with "
            "--federation and --superlink."
        )
    journal = RoundJournal(folder.journal)
    setup = journal.heading.setup
    head = journal.entries[-1].commit if journal.entries else None
    found: dict[int, health.State] = {}
    for index in range(setup.parameters.N):
        try:
            found[index] = ShareStore(folder.store(index)).verify(head, setup)
        except BusyError:
            raise  # A store that a run is using must not be shown as missing.
        except StoreError as error:
            found[index] = str(error)
    if head is not None:
        _check_journal(folder, journal, found)
    health.show(setup.parameters, head, setup.growth, found, unheard={}, say=print)


def _check_journal(
    folder: RunFolder, journal: RoundJournal, found: dict[int, health.State]
) -> None:
    """Raise if the stores are further than this journal, since they would all seem stale."""
    roster = DatabaseRoster(journal.heading.setup, journal, Events())
    roster.status |= {index: state for index, state in found.items() if isinstance(state, Status)}
    try:
        roster.check_journal()
    except RunStoppedError:
        now = RoundJournal(folder.journal)
        if len(now.entries) > len(journal.entries) or now.heading != journal.heading:
            raise BusyError(f"{folder.path} is in use by a run; try again later") from None
        raise
