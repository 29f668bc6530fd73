"""The ways to reach a run's databases. A new one is a class, and a line in `DATABASES`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Protocol

from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.server.embedded_databases import EmbeddedDatabases
from flwr_fsl.flower.server.node_databases import NodeDatabases
from flwr_fsl.flower.server.nodes import Nodes
from flwr_fsl.flower.server.options import Options
from flwr_fsl.flower.server.server_databases import ServerDatabases
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.coordinator.scheduler import Exchange
from flwr_fsl.protocol.messages import Request


class Databases(Protocol):
    """How the coordinator reaches all of a run's databases."""

    @property
    def federation(self) -> Path | None:
        """The file that pins the databases' keys. It is None if envelopes are not sealed."""

    @property
    def sender(self) -> str:
        """The coordinator's address in the first sharing."""

    @property
    def use_the_grid(self) -> bool:
        """Whether they are reached through the Grid, which takes one exchange at a time."""

    def wait(self, patience: float, progress: Progress) -> None:
        """Wait, for at most `patience` seconds, until enough databases can be reached."""

    def exchange(self, requests: Mapping[str, Request], nodes: Nodes) -> Exchange:
        """Send one request to each database named, and return what came in time."""

    def close(self) -> None:
        """Stop the threads or processes that were started for this run."""


DATABASES: dict[str, Callable[[Options, ServerHooks], Databases]] = {
    "embedded": EmbeddedDatabases,
    "nodes": NodeDatabases,
    "servers": ServerDatabases,
}
