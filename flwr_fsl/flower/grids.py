"""A Grid that runs a ClientApp in this process, and a base for Grids that wrap another."""

import copy
import logging
import math
import secrets
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from flwr_fsl.flower import internals
from flwr_fsl.flower.polling import Inbox

log = logging.getLogger("flwr.fsl")

Config = Mapping[str, int | float | str | bool]
SIMULATED_NODE_CONFIG = {"partition-id", "num-partitions"}
APP_RAISED = 2  # Flower's code for an exception in a ClientApp
# `LocalGrid` draws ids of these sizes. `polling` knows a Grid in memory by its message ids.
_RUN_ID_BITS = 63
NODE_ID_BITS = 64
MESSAGE_ID_BYTES = 16

Key = TypeVar("Key", bound=Hashable)
Found = TypeVar("Found")


class HeldContext(Context):
    """The Context of a simulated client whose state the ServerApp holds between messages.

    That state comes back with the client's reply or not at all, and ends only with the run. So such
    a client never restarts, and needs no file to remember what it has answered.

    `common` is one dict for all the clients of a pack, in which `once_in_a_pack` keeps results.
    """

    common: dict[Hashable, Any]


def once_in_a_pack(context: Context, find: Callable[[Key], Found], key: Key) -> Found:
    """`find(key)`, which a pack's clients share. So it must be public, and nobody may change it."""
    if not isinstance(context, HeldContext):
        return find(key)
    if (find, key) not in context.common:
        context.common[find, key] = find(key)
    return cast(Found, context.common[find, key])


class PollingGrid(Grid):
    """A base for Grids. A subclass only lists its nodes, pushes messages and pulls replies."""

    def __init__(self, run: internals.Run) -> None:
        self._run = run

    def set_run(self, run: internals.Run) -> None:
        self._run = run

    @property
    def run(self) -> internals.Run:
        return self._run

    def partitions(self) -> Mapping[int, int]:
        """See `partitions_of`."""
        return {}

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        message_ids = self.push_messages(list(messages))
        # A message that could not be pushed has no id.
        pending = {message_id for message_id in message_ids if message_id}
        seconds = math.inf if timeout is None else timeout
        return list(Inbox(self).collect(pending, seconds))


def partitions_of(grid: Grid) -> Mapping[int, int]:
    """By node id, the `partition-id` of each simulated node that the Grid knows without asking.

    A simulated node's config has nothing but its partition and the number of partitions.
    """
    if isinstance(grid, PollingGrid):
        return grid.partitions()
    return internals.simulated_partitions(grid)


class WrappedGrid(PollingGrid):
    """Stands in for another Grid. If `nodes` is given, it lists only those.

    Its `send_and_receive` polls as FSL does, so any strategy that uses it keeps its deadlines.
    """

    def __init__(self, grid: Grid, nodes: Collection[int] | None = None) -> None:
        super().__init__(grid.run)
        self._grid = grid
        self._nodes = None if nodes is None else set(nodes)

    def get_node_ids(self) -> list[int]:
        connected = self._grid.get_node_ids()
        if self._nodes is None:
            return list(connected)
        return [node for node in connected if node in self._nodes]

    def partitions(self) -> Mapping[int, int]:
        return partitions_of(self._grid)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(messages)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return list(self._grid.pull_messages(message_ids))


class LocalGrid(PollingGrid):
    """Simulated SuperNodes in this process, without Ray, for any strategy.

    Parameters
    ----------
    app:
        The ClientApp. It handles each message as that is pushed.
    nodes:
        How many, each with `partition-id` and `num-partitions`. Or a node config for each.
    run_config:
        What every `context.run_config` holds.

    `server_app(grid, grid.context)` runs a ServerApp. `contexts` has each node's, by node id.
    """

    def __init__(
        self, app: ClientApp, nodes: int | Sequence[Config], run_config: Config | None = None
    ) -> None:
        super().__init__(internals.Run.create_empty(secrets.randbits(_RUN_ID_BITS)))
        internals.act_as_server(self.run.run_id)
        self._app = app
        self._run_config = dict(run_config or {})
        self._replies: dict[str, Message] = {}  # by the id of the message that each answers
        self.context = self._new_context(internals.SERVER_NODE_ID, node_config={})
        self.contexts: dict[int, Context] = {}

        if isinstance(nodes, int):
            nodes = [{"partition-id": index, "num-partitions": nodes} for index in range(nodes)]
        for config in nodes:
            self.connect(config)

    def connect(self, config: Config) -> int:
        """Add a node with this node config, and return its id."""
        node = secrets.randbits(NODE_ID_BITS)
        self.contexts[node] = self._new_context(node, config)
        return node

    def get_node_ids(self) -> list[int]:
        return sorted(self.contexts)

    def partitions(self) -> Mapping[int, int]:
        known = {}
        for node, context in self.contexts.items():
            partition = context.node_config.get("partition-id")
            if context.node_config.keys() == SIMULATED_NODE_CONFIG and isinstance(partition, int):
                known[node] = partition
        return known

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        message_ids = []
        for message in messages:
            message_id = secrets.token_hex(MESSAGE_ID_BYTES)
            internals.set_message_id(message, message_id)
            # The app gets a copy, as it would over a network, and is free to change it.
            self._replies[message_id] = self.deliver(copy.deepcopy(message))
            message_ids.append(message_id)
        return message_ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        replies = []
        for message_id in message_ids:
            if message_id in self._replies:
                replies.append(self._replies.pop(message_id))
        return replies

    def deliver(self, message: Message) -> Message:
        """Run the app on one message. An exception becomes an error reply, as in Flower."""
        try:
            context = self.contexts[message.metadata.dst_node_id]
            return self._app(message, context)
        except Exception as error:
            log.debug("The ClientApp raised an error", exc_info=True)
            return Message(Error(APP_RAISED, repr(error)), reply_to=message)

    def _new_context(self, node: int, node_config: Config) -> Context:
        return Context(
            run_id=self.run.run_id,
            node_id=node,
            node_config=dict(node_config),
            state=RecordDict(),
            run_config=dict(self._run_config),
        )
