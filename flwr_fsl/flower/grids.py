"""A Grid that runs a ClientApp in this process, and a base for Grids that wrap another."""

import copy
import logging
import math
import secrets
from collections.abc import Collection, Iterable, Mapping, Sequence

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from flwr_fsl.flower import internals
from flwr_fsl.flower.polling import collect

log = logging.getLogger("flwr.fsl")

Config = Mapping[str, int | float | str | bool]
_APP_RAISED = 2  # Flower's code for an exception in a ClientApp


class PollingGrid(Grid):
    """All of a Grid that follows from pushing and pulling."""

    def __init__(self, run: internals.Run) -> None:
        self._run = run

    def set_run(self, run: internals.Run) -> None:
        self._run = run

    @property
    def run(self) -> internals.Run:
        return self._run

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
        pending = set(filter(None, self.push_messages(list(messages))))
        return list(collect(self, pending, math.inf if timeout is None else timeout))


class WrappedGrid(PollingGrid):
    """Another Grid, or only some of its nodes. Any strategy waits on it as FSL does."""

    def __init__(self, grid: Grid, nodes: Collection[int] | None = None) -> None:
        super().__init__(grid.run)
        self._grid, self._nodes = grid, None if nodes is None else set(nodes)

    def get_node_ids(self) -> list[int]:
        return [n for n in self._grid.get_node_ids() if self._nodes is None or n in self._nodes]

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
        super().__init__(internals.Run.create_empty(secrets.randbits(63)))
        internals.act_as_server(self.run.run_id)
        if isinstance(nodes, int):
            nodes = [{"partition-id": index, "num-partitions": nodes} for index in range(nodes)]
        self._app, self._run_config = app, dict(run_config or {})
        self.context = Context(self.run.run_id, 1, {}, RecordDict(), dict(self._run_config))
        self._replies: dict[str, Message] = {}
        self.contexts: dict[int, Context] = {}
        for config in nodes:
            self.connect(config)

    def connect(self, config: Config) -> int:
        node = secrets.randbits(64)
        self.contexts[node] = Context(
            self.run.run_id, node, dict(config), RecordDict(), dict(self._run_config)
        )
        return node

    def get_node_ids(self) -> list[int]:
        return sorted(self.contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        ids = []
        for message in messages:
            ids.append(secrets.token_hex(16))
            internals.set_message_id(message, ids[-1])
            self._replies[ids[-1]] = self.deliver(copy.deepcopy(message))
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def deliver(self, message: Message) -> Message:
        try:
            return self._app(message, self.contexts[message.metadata.dst_node_id])
        except Exception as error:
            log.debug("The ClientApp raised an error", exc_info=True)
            return Message(Error(_APP_RAISED, repr(error)), reply_to=message)
