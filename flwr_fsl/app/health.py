"""Each database's health, from stores on this machine or from the nodes of a SuperLink."""

import json
from argparse import Namespace
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import msgspec
from flwr.app import Context, Message, MessageType
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flwr_fsl.app import display, flower_cli
from flwr_fsl.app.outputs import fsl_folder, refuse_sweep
from flwr_fsl.app.stream import Say, reporting
from flwr_fsl.errors import InputError, RunStoppedError
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import Call, Greeting
from flwr_fsl.flower.courier import Courier
from flwr_fsl.flower.federation import Federation
from flwr_fsl.flower.folder import RunFolder
from flwr_fsl.flower.mod import FSLMod
from flwr_fsl.protocol.messages import Commit, Status
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.store import StoreError
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.storage.shares import ShareStore
from flwr_fsl.storage.sqlite_file import BusyError

_REPLY_SECONDS = 60

server = ServerApp()
client = ClientApp(mods=[FSLMod()])


@client.train()
def _never_called(message: Message, context: Context) -> Message:
    """Flower runs mods only for a message type that has a handler."""
    raise InputError("The health check does not train.")


@server.main()
def _ask_nodes(grid: Grid, context: Context) -> None:
    with reporting() as say:
        federation = msgspec.convert(json.loads(str(context.run_config["federation"])), Federation)
        hellos = [
            Message(calls.pack(Call()), node, MessageType.TRAIN) for node in grid.get_node_ids()
        ]
        replies = Courier(grid, _REPLY_SECONDS).exchange(hellos).values()
        greetings = [
            calls.unpack(reply.content, Greeting) for reply in replies if reply.has_content()
        ]
        by_key = {greeting.key: greeting.status for greeting in greetings}
        found = {
            index: by_key.get(key) or "no node answers with its key"
            for index, key in enumerate(federation.databases)
        }
        # The newest write that is more than the liars' claim.
        claims = Counter(s.whole for s in found.values() if isinstance(s, Status) and s.whole)
        credible = [
            commit for commit, count in claims.most_common() if count > federation.protocol.A
        ]
        head = max(credible, key=lambda commit: commit.round, default=None)
        _show(federation.protocol, head, found, say)


def status(arguments: Namespace) -> None:
    if arguments.superlink and arguments.federation and not arguments.folder:
        config = {"federation": msgspec.json.encode(Federation.load(arguments.federation)).decode()}
        with flower_cli.thin_app(f"{__name__}:server", f"{__name__}:client", config) as app:
            flower_cli.flwr_run(app, flower_cli.deployment(arguments.superlink), [], print, [])
    elif arguments.folder and not arguments.superlink:
        _inspect(arguments.folder)
    else:
        raise InputError("Give either a run's folder, or both --superlink and --federation.")


def _inspect(path: Path) -> None:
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
    _show(parameters, head, found, print)


def _show(
    parameters: Parameters, head: Commit | None, found: Mapping[int, Status | str], say: Say
) -> None:
    rows = [["database", "health", ""]]
    for index, state in found.items():
        if isinstance(state, str) or state.whole is None:
            rows.append(
                [str(index), "missing", state if isinstance(state, str) else "its store is empty"]
            )
        else:
            health = "current" if state.whole == head else "stale"
            rows.append([str(index), health, f"round {state.whole.round}"])
    for line in display.table(rows, left=3):
        say(line)
    current = sum(row[1] == "current" for row in rows)
    if head is None and all(isinstance(state, Status) for state in found.values()):
        say("No model is stored yet.")
    elif current < parameters.readers:
        raise RunStoppedError(
            f"Reading the model needs {parameters.readers} current databases, and {current} are. "
            "Bring the others back."
        )
    else:
        say(
            f"{current} of {parameters.N} are current. {current - parameters.readers} more may be "
            f"lost before the model is. Training needs {parameters.quorum} to be live."
        )
