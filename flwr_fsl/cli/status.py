"""`flwr-fsl status`: each database's health, from local stores or from a SuperLink's nodes."""

import json
from argparse import Namespace
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import msgspec
from flwr.app import Context, Message, MessageType
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flwr_fsl.errors import InputError, RunStoppedError
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.results import display
from flwr_fsl.experiment.results.log_stream import Say, reporting
from flwr_fsl.experiment.results.outputs import fsl_folder, refuse_sweep
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import Call, Greeting
from flwr_fsl.flower.node.mod import FSLMod
from flwr_fsl.flower.server.exchange import GridExchange
from flwr_fsl.protocol.coordinator.newest_commit import newest_commit
from flwr_fsl.protocol.messages import Commit, Status
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.store import StoreError
from flwr_fsl.protocol.wire import MalformedError
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.storage.shares import ShareStore
from flwr_fsl.storage.sqlite_file import BusyError

_REPLY_SECONDS = 60
_NODE_OFFLINE, _BUNDLE_REFUSED = 5, 7  # Flower's error codes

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
        _survey(grid, federation, say)


def _survey(grid: Grid, federation: Federation, say: Say) -> None:
    by_key, unheard = _greet(grid)
    found = {
        index: by_key.get(key) or "no node answers with its key"
        for index, key in enumerate(federation.databases)
    }
    head = newest_commit(
        (s for s in found.values() if isinstance(s, Status)), federation.protocol.A
    )
    _show(federation.protocol, head, found, unheard, say)


def _greet(grid: Grid) -> tuple[dict[str, Status], dict[int, str]]:
    """The databases' states by key, and why each other connected node did not say who it is."""
    nodes = sorted(grid.get_node_ids())
    hellos = [Message(calls.pack(Call()), node, MessageType.TRAIN) for node in nodes]
    replies = GridExchange(grid, _REPLY_SECONDS).exchange(hellos)
    by_key, unheard = {}, {}
    for node in nodes:
        if (reply := replies.get(node)) is None:
            unheard[node] = f"No readable reply came in {_REPLY_SECONDS} s."
        elif not reply.has_error():
            try:
                greeting = calls.unpack(reply.content, Greeting)
            except MalformedError as error:
                unheard[node] = _one_line(str(error))
                continue
            if greeting.key and greeting.status:
                by_key[greeting.key] = greeting.status
        elif reply.error.code == _BUNDLE_REFUSED:
            unheard[node] = (
                "It refuses this command's app bundle, as a SuperNode with --trusted-entities does."
            )
        elif reply.error.code != _NODE_OFFLINE:
            unheard[node] = _one_line(reply.error.reason or "") or f"Error {reply.error.code}."
    return by_key, unheard


def _one_line(text: str) -> str:
    """A node's own words, made safe for a terminal. A traceback has its cause at the end."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text[-2000:]).split())
    return line if len(line) <= 300 else f"...{line[-300:]}"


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
    _show(parameters, head, found, {}, print)


def _show(
    parameters: Parameters,
    head: Commit | None,
    found: Mapping[int, Status | str],
    unheard: Mapping[int, str],
    say: Say,
) -> None:
    """`unheard` has the nodes that did not say who they are. Any absent database may be one."""
    doubt = bool(unheard) and any(isinstance(state, str) for state in found.values())
    rows = [[str(index), *_health(state, head, doubt)] for index, state in found.items()]
    for line in display.table([["database", "health", ""], *rows], left=3):
        say(line)
    for node, reason in unheard.items():
        say(f"Node {node} is connected, but did not say who it is: {reason}")
    counts = Counter(row[1] for row in rows)
    current, spare = counts["current"], counts["current"] - parameters.readers
    if head is None and all(isinstance(state, Status) for state in found.values()):
        say("No model is stored yet.")
    elif spare < 0 and doubt:
        raise RunStoppedError(
            f"Cannot tell whether the model can be read. That needs {parameters.readers} current "
            f"databases: {current} current, {counts['unknown']} unknown. See to the nodes listed "
            "above, and ask again."
        )
    elif spare < 0:
        raise RunStoppedError(
            f"Reading the model needs {parameters.readers} current databases, and {current} are. "
            "Bring the others back."
        )
    else:
        say(
            f"{current} of {parameters.N} are current. {'At least ' if doubt else ''}{spare} more "
            f"may be lost before the model is. Training needs {parameters.quorum} to be live."
        )


def _health(state: Status | str, head: Commit | None, doubt: bool) -> tuple[str, str]:
    if isinstance(state, str):
        return ("unknown", "it may be a node listed below") if doubt else ("missing", state)
    if state.whole is None:
        return "missing", "its store is empty"
    if head is None and doubt:
        return "unknown", f"round {state.whole.round}, which too few others confirm"
    return "current" if state.whole == head else "stale", f"round {state.whole.round}"
