"""`flwr-fsl status`: each database's health, from local stores, from servers or from nodes."""

from argparse import Namespace
from pathlib import Path

from flwr_fsl.cli import health
from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.protocol.messages import Status
from flwr_fsl.protocol.store import StoreError
from flwr_fsl.servers.bodies import Call
from flwr_fsl.servers.links import Links
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.storage.shares import ShareStore
from flwr_fsl.storage.sqlite_file import BusyError

_REPLY_SECONDS = 600


def status(arguments: Namespace) -> None:
    sources = [arguments.folder, arguments.key, arguments.superlink]
    if sum(map(bool, sources)) != 1 or not (arguments.folder or arguments.federation):
        raise InputError(
            "Give either a run's folder, or --federation with the coordinator's --key (for "
            "database servers) or with --superlink (for database nodes)."
        )
    if arguments.folder:
        _inspect(arguments.folder)
    elif arguments.key:
        _ask_servers(Links(arguments.federation, arguments.key, arguments.root_certificates))
    else:
        from flwr_fsl.cli import node_status

        node_status.ask(arguments.superlink, Federation.load(arguments.federation))


def _ask_servers(links: Links) -> None:
    found = {
        index: health.one_line(str(state)) if isinstance(state, FSLError) else state
        for index, state in links.statuses(Call(verify=True), _REPLY_SECONDS).items()
    }
    health.show_reported(links.file.current().protocol, found, {}, print)


def _inspect(path: Path) -> None:
    from flwr_fsl.experiment.results.outputs import fsl_folder, refuse_sweep

    folder = RunFolder(fsl_folder(path))
    refuse_sweep(path)
    if not folder.journal.exists() and folder.store(0).parent.exists():
        raise InputError(f"{folder.journal} is missing. Resume the run, which rebuilds it.")
    if not folder.journal.exists():
        raise InputError(f"{path} holds no FSL run. Give a run's output_dir.")
    journal = RoundJournal(folder.journal)
    parameters = journal.heading.setup.parameters
    head = journal.entries[-1].commit if journal.entries else None
    found: dict[int, Status | str] = {}
    for index in range(parameters.N):
        try:
            found[index] = ShareStore(folder.store(index)).verify(head)
        except BusyError:
            raise
        except StoreError as error:
            found[index] = str(error)
    health.show(parameters, head, found, {}, print)
