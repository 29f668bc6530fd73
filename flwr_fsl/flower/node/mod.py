"""The client mod, which makes a SuperNode a client or a database."""

from flwr.app import ConfigRecord, Context, Error, Message, MessageType, RecordDict
from msgspec.structs import replace

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.federation.sealing import Sealed
from flwr_fsl.flower import calls, kept_votes
from flwr_fsl.flower.calls import REFUSED, RESTARTED, Call, Greeting
from flwr_fsl.flower.hooks import NodeHooks
from flwr_fsl.flower.node.identity import FEDERATION, Node, identify, memory
from flwr_fsl.flower.node.role_state import client_state, database_state
from flwr_fsl.flower.node.witness import witnessed
from flwr_fsl.flower.node.worker import (
    ExamplesFunction,
    Handler,
    HandlerWorker,
    ModOptions,
    RowsFunction,
)
from flwr_fsl.protocol.messages import Party, Reply, Request
from flwr_fsl.protocol.roles.database import Database
from flwr_fsl.protocol.roles.dp_client import client_class
from flwr_fsl.storage.shares import ShareStore


class FSLMod:
    """Lets a ClientApp work with the `FSL` strategy. Its handlers stay as they are.

    Put it first in `ClientApp(mods=[...])`. It refuses plain train and evaluate messages, whose
    replies would reach the server in the clear. Those of an app's own type, such as
    `train.finetune`, pass, unless the node has a federation file.

    Parameters
    ----------
    rows:
        Called once a round, before the train handler, with a message that holds only the config.
        Returns the ids of the rows that the handler will use, by table name. A table that it
        leaves out is used whole.
    examples:
        Called like `rows`. Returns the `num-examples` that the train handler will report.
        Without it, the counts are summed after training, which costs two more client exchanges.
    compact:
        Give the handlers only the declared rows of each table, in rising order, with their ids
        in `message.content["rows"]`. Otherwise a table keeps its shape, and the rows that were
        not declared hold a filler.
    check_reads:
        Refuse a train handler that reads rows which were not declared. It runs the handler
        several times for each message, so use it while you convert an app.
    """

    def __init__(
        self,
        rows: RowsFunction | None = None,
        *,
        examples: ExamplesFunction | None = None,
        compact: bool = False,
        check_reads: bool = False,
        _hooks: NodeHooks | None = None,
    ) -> None:
        for function in (rows, examples):
            if function is not None and not callable(function):
                raise InputError("rows and examples must be functions of (message, context).")
        self._options = ModOptions(rows, examples, compact, check_reads)
        self._hooks = _hooks or NodeHooks()

    def __call__(self, message: Message, context: Context, call_next: Handler) -> Message:
        category, _, action = message.metadata.message_type.partition(".")
        if category not in (MessageType.TRAIN, MessageType.EVALUATE):
            return call_next(message, context)
        is_apps_own_type = calls.RECORD not in message.content and action not in ("", "default")
        if is_apps_own_type and FEDERATION not in context.node_config:
            return call_next(message, context)
        try:
            if is_apps_own_type:
                raise InputError(
                    f"With a federation file, FSLMod lets no {category} handler reply in the "
                    f"clear. Use the type query.{action}, or give FSLMod only to FSL's handlers, "
                    "as in @app.train(mods=[...])."
                )
            reply = self._answer(message, context, call_next)
        except FSLError as error:
            reply = Message(Error(REFUSED, str(error)), reply_to=message)
        return witnessed(reply)

    def _answer(self, message: Message, context: Context, handler: Handler) -> Message:
        """Greet the coordinator, or do its request as a database or as a client."""
        call = _call_in(message)
        node = identify(context, call.run_settings)
        if not call.request:
            has_rows_function = self._options.rows is not None
            greeting = replace(_greet(node, call, context), declares_rows=has_rows_function)
            return Message(calls.pack(greeting), reply_to=message)
        if call.address is not None and call.address != node.address:
            return Message(Error(RESTARTED, "it has restarted"), reply_to=message)
        if node.database is None:
            content = self._act_as_client(node, call, message, context, handler)
        else:
            content = self._act_as_database(node, call.request, message, context)
        return Message(content, reply_to=message)

    def _act_as_database(
        self, node: Node, request: Request, message: Message, context: Context
    ) -> RecordDict:
        assert node.database is not None
        with database_state(node, context) as state:
            database = Database(node.database, ShareStore(node.files), state, SystemSource())
            return _serve(self._hooks.database(database, message), node, request)

    def _act_as_client(
        self, node: Node, call: Call, message: Message, context: Context, handler: Handler
    ) -> RecordDict:
        request = call.request
        assert request
        complete_call = kept_votes.with_votes(call, memory(context))
        if complete_call is None:
            return calls.pack(Reply(problem=kept_votes.LACKING))
        call = complete_call
        node.keeps_state = self._hooks.keeps_state(message, context)
        worker = HandlerWorker(self._options, node, call, message, context, handler)
        try:
            _check_transfer(node, call)
        except InputError as error:
            return calls.pack_mistake(error)
        with client_state(node, request.setup, context) as state:
            kind = client_class(request.setup.parameters)
            client = kind(node.address, node.number, worker, state, SystemSource())
            content = _serve(client, node, request)
        for notice in worker.state.notices():
            content[notice] = ConfigRecord()
        return content


def _call_in(message: Message) -> Call:
    """The coordinator's call. A request must have the parameters that the node checks."""
    if calls.RECORD not in message.content:
        raise InputError("This node answers only the FSL strategy. Use that, or remove FSLMod.")
    call = calls.unpack(message.content, Call)
    if call.request:
        parameters = call.run_settings.parameters if call.run_settings else None
        if parameters != call.request.setup.parameters:
            raise InputError("The request's parameters are not those of its run.")
    return call


def _check_transfer(node: Node, call: Call) -> None:
    """Hold a client's request to the transfer that its federation file pins, if it pins one."""
    assert call.request and call.handler_settings
    pinned = node.channel.federation.transfer if node.channel else None
    if pinned is not None:
        pinned.check_request(call.request, call.handler_settings.layout)


def _serve(party: Party, node: Node, request: Request) -> RecordDict:
    """The party's reply. With a federation file, its envelopes are opened and sealed for it."""
    if node.channel:
        party = Sealed(party, node.channel)
    return calls.pack(party.handle(request))


def _greet(node: Node, call: Call, context: Context) -> Greeting:
    status = None
    if node.database is not None:
        status = ShareStore(node.files).status()
    proof = b""
    if node.channel and call.challenger:
        proof = node.channel.prove(call.challenger, context.node_id)
    return Greeting(node.address, node.partition, node.database, node.key, status, proof)
