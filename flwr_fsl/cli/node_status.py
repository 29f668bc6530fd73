"""Asks database SuperNodes for their health, through a small Flower app."""

import json

import msgspec
from flwr.app import Context, Error, Message, MessageType
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flwr_fsl.cli import health
from flwr_fsl.errors import InputError
from flwr_fsl.experiment.launch import flower_cli
from flwr_fsl.experiment.results.log_stream import Say, reporting
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import Call, Greeting
from flwr_fsl.flower.node.mod import FSLMod
from flwr_fsl.flower.server.exchange import GridExchange
from flwr_fsl.protocol.messages import Status
from flwr_fsl.protocol.wire import MalformedError

_REPLY_SECONDS = 60

# These are Flower's error codes, for which its public API has no names.
_NODE_OFFLINE = 5
_BUNDLE_REFUSED = 7

server = ServerApp()
client = ClientApp(mods=[FSLMod()])


def ask(superlink: str, federation: Federation) -> None:
    """Run this module's two apps on a SuperLink, and print what its ServerApp reports."""
    config = {"federation": msgspec.json.encode(federation).decode()}
    with flower_cli.thin_app(f"{__name__}:server", f"{__name__}:client", config) as app:
        connection = flower_cli.deployment(superlink)
        flower_cli.flwr_run(app, connection, options=[], say=print, log=[])


@client.train()
def _never_called(message: Message, context: Context) -> Message:
    """The mod answers in its place. Flower runs mods only for a message type with a handler."""
    raise InputError("The health check does not train.")


@server.main()
def _ask_nodes(grid: Grid, context: Context) -> None:
    with reporting() as say:
        fields = json.loads(str(context.run_config["federation"]))
        _survey(grid, msgspec.convert(fields, Federation), say)


def _survey(grid: Grid, federation: Federation, say: Say) -> None:
    status_by_key, unheard = _greet(grid)
    found: dict[int, health.State] = {}
    for index, key in enumerate(federation.databases):
        found[index] = status_by_key.get(key, "no node answers with its key")
    health.show_reported(federation.protocol, found, unheard, say)


def _greet(grid: Grid) -> tuple[dict[str, Status], dict[int, str]]:
    """The databases' statuses by key, and why each other connected node did not say who it is."""
    nodes = sorted(grid.get_node_ids())
    hellos = [Message(calls.pack(Call()), node, MessageType.TRAIN) for node in nodes]
    replies = GridExchange(grid, _REPLY_SECONDS).exchange(hellos)
    status_by_key = {}
    unheard = {}
    for node in nodes:
        reply = replies.get(node)
        if reply is None:
            unheard[node] = f"No readable reply came in {_REPLY_SECONDS} s."
            continue
        if reply.has_error():
            # A node that is offline is not connected, so it puts no database in doubt.
            if reply.error.code != _NODE_OFFLINE:
                unheard[node] = _reason(reply.error)
            continue
        try:
            greeting = calls.unpack(reply.content, Greeting)
        except MalformedError as error:
            unheard[node] = health.one_line(str(error))
            continue
        if greeting.key and greeting.status:
            status_by_key[greeting.key] = greeting.status
    return status_by_key, unheard


def _reason(error: Error) -> str:
    if error.code == _BUNDLE_REFUSED:
        return "It refuses this command's app bundle, as a SuperNode with --trusted-entities does."
    own_words = health.one_line(error.reason or "")
    if own_words:
        return own_words
    return f"Error {error.code}."
