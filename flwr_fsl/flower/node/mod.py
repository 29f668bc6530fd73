"""The client mod, which makes a SuperNode a client or a database."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from flwr.app import ConfigRecord, Context, Error, Message, MessageType, RecordDict
from msgspec.structs import replace

from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.federation.node_records import ATTEMPTS, BUDGET
from flwr_fsl.federation.sealing import Sealed
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import REFUSED, RESTARTED, Call, Greeting
from flwr_fsl.flower.hooks import NodeHooks
from flwr_fsl.flower.node.identity import FEDERATION, Node, identify, memory
from flwr_fsl.flower.node.worker import (
    ExamplesFunction,
    Handler,
    HandlerWorker,
    ModOptions,
    RowsFunction,
)
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Party
from flwr_fsl.protocol.roles.client import ClientState
from flwr_fsl.protocol.roles.database import Database, DatabaseState
from flwr_fsl.protocol.roles.dp_client import client_class
from flwr_fsl.storage.shares import ShareStore

State = TypeVar("State", ClientState, DatabaseState)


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
        if not all(function is None or callable(function) for function in (rows, examples)):
            raise InputError("rows and examples must be functions of (message, context).")
        self._options = ModOptions(rows, examples, compact, check_reads)
        self._hooks = _hooks or NodeHooks()

    def __call__(self, message: Message, context: Context, call_next: Handler) -> Message:
        category, _, action = message.metadata.message_type.partition(".")
        if category not in (MessageType.TRAIN, MessageType.EVALUATE):
            return call_next(message, context)
        apps_own = calls.RECORD not in message.content and action not in ("", "default")
        if apps_own and FEDERATION not in context.node_config:
            return call_next(message, context)
        try:
            if apps_own:
                raise InputError(
                    f"With a federation file, FSLMod lets no {category} handler reply in the "
                    f"clear. Use the type query.{action}, or give FSLMod only to FSL's handlers, "
                    "as in @app.train(mods=[...])."
                )
            if calls.RECORD not in message.content:
                raise InputError(
                    "This node answers only the FSL strategy. Use that, or remove FSLMod."
                )
            call = calls.unpack(message.content, Call)
            if call.request and not (
                call.run_settings and call.run_settings.parameters == call.request.setup.parameters
            ):
                raise InputError("The request's parameters are not those of its run.")
            node = identify(context, call.run_settings)
            if not call.request:
                content = calls.pack(
                    replace(_greet(node, call, context), declares_rows=bool(self._options.rows))
                )
            elif call.address not in (None, node.address):
                return Message(Error(RESTARTED, "it has restarted"), reply_to=message)
            else:
                content = self._reply(node, call, message, context, call_next)
        except FSLError as error:
            return Message(Error(REFUSED, str(error)), reply_to=message)
        return Message(content, reply_to=message)

    def _reply(
        self, node: Node, call: Call, message: Message, context: Context, handler: Handler
    ) -> RecordDict:
        request = call.request
        assert request

        def serve(party: Party) -> RecordDict:
            return calls.pack(
                (Sealed(party, node.channel) if node.channel else party).handle(request)
            )

        if (index := node.database) is not None:
            with _remembered(DatabaseState, node, context) as kept:
                database = Database(index, ShareStore(node.files), kept, SystemSource())
                return serve(self._hooks.database(database, message))
        worker = HandlerWorker(self._options, node, call, message, context, handler)
        with (
            _remembered(ClientState, node, context) as state,
            BUDGET.kept_in(node.budget(request.setup), state.budget) as state.budget,
        ):
            kind = client_class(request.setup.parameters)
            content = serve(kind(node.address, node.number, worker, state, SystemSource()))
        content.update({notice: ConfigRecord() for notice in worker.state.notices})
        return content


@contextmanager
def _remembered(kind: type[State], node: Node, context: Context) -> Iterator[State]:
    kept = memory(context).get(kind.__name__)
    state = wire.decode(kept, kind) if isinstance(kept, list) else kind()  # type: ignore[arg-type]
    with ATTEMPTS.kept_in(node.attempts, state.attempts) as state.attempts:
        yield state
    memory(context)[kind.__name__] = wire.encode(state)


def _greet(node: Node, call: Call, context: Context) -> Greeting:
    status = None if node.database is None else ShareStore(node.files).status()
    proof = (
        node.channel.prove(call.challenger, context.node_id)
        if node.channel and call.challenger
        else b""
    )
    return Greeting(node.address, node.partition, node.database, node.key, status, proof)
