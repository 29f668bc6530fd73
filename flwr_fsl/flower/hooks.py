"""Where the built-in experiment and the tests step in: `FSL(_hooks=...)`, `FSLMod(_hooks=...)`.

Here, no method changes anything. This is no part of the public API.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from flwr.app import Message

from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.messages import Party
from flwr_fsl.protocol.roles.database import Database
from flwr_fsl.protocol.store import Entry


class ServerHooks:
    def admits(self, partition: int | None) -> bool:
        """Whether a client takes part, or stays idle."""
        return True

    def database(self, database: Database) -> Party:
        """What answers for an embedded database."""
        return database

    def server(self) -> list[str]:
        """The module that runs a simulation's database server, and its first arguments."""
        return ["flwr_fsl.servers.simulated"]

    def network(self, network: Network, partition: Callable[[str], int | None]) -> Network:
        """What the coordinator talks through. `partition` finds a client's by its address."""
        return network

    def after_round(self, entry: Entry, costs: Mapping[str, Any]) -> None: ...

    def after_evaluation(self, entry: Entry) -> None: ...

    def after_run(self, entries: Sequence[Entry], nodes: Mapping[int | None, int]) -> None:
        """`nodes` has the clients' node ids by partition."""


class NodeHooks:
    def database(self, database: Database, message: Message) -> Party:
        """What answers for a database node."""
        return database
