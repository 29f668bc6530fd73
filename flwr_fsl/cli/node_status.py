"""Asks database SuperNodes for their health, through a small Flower app."""

import json

import msgspec
from flwr.app import Context, Message, MessageType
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
    health.show_reported(federation.protocol, found, unheard, say)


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
                unheard[node] = health.one_line(str(error))
                continue
            if greeting.key and greeting.status:
                by_key[greeting.key] = greeting.status
        elif reply.error.code == _BUNDLE_REFUSED:
            unheard[node] = (
                "It refuses this command's app bundle, as a SuperNode with --trusted-entities does."
            )
        elif reply.error.code != _NODE_OFFLINE:
            unheard[node] = (
                health.one_line(reply.error.reason or "") or f"Error {reply.error.code}."
            )
    return by_key, unheard


def ask(superlink: str, federation: Federation) -> None:
    config = {"federation": msgspec.json.encode(federation).decode()}
    with flower_cli.thin_app(f"{__name__}:server", f"{__name__}:client", config) as app:
        flower_cli.flwr_run(app, flower_cli.deployment(superlink), [], print, [])
