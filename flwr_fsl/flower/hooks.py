"""Where the built-in experiment and the tests step in: `FSL(_hooks=...)`, `FSLMod(_hooks=...)`.

The classes here change nothing, and a subclass overrides what it needs. They are not public.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from flwr.app import Context, Message

from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.messages import Party
from flwr_fsl.protocol.roles.database import Database
from flwr_fsl.protocol.store import Entry


class ServerHooks:
    """The places in the ServerApp where a run can be watched, or given a fault."""

    # Errors tell the user to set this, where a database server's certificate is not trusted.
    trust_setting = "FSL's root_certificates"

    def admits(self, partition: int | None) -> bool:
        """Whether the client of this partition takes part. If not, it stays idle."""
        return True

    def database(self, database: Database) -> Party:
        """The party that answers an embedded database's requests."""
        return database

    def server(self) -> list[str]:
        """The module that runs a simulation's database server, and its first arguments."""
        return ["flwr_fsl.servers.simulated"]

    def network(self, network: Network, partition: Callable[[str], int | None]) -> Network:
        """The network that the coordinator uses. `partition` maps an address to its partition."""
        return network

    def before_first_sharing(self) -> None:
        """Called if the run starts from the initial model, as a resume that finds nothing does."""

    def after_round(self, entry: Entry, costs: Mapping[str, Any]) -> None:
        """Called once a round is committed. `costs` is its item of `FSL.costs`."""

    def after_evaluation(self, entry: Entry) -> None:
        """Called once the clients' evaluation of a round is in its entry."""

    def after_run(self, entries: Sequence[Entry], nodes: Mapping[int | None, int]) -> None:
        """Called once the model is handed over. `nodes` has the clients' node ids by partition."""


class NodeHooks:
    """The places in the mod where a node can be given a fault, or spared some work."""

    def keeps_state(self, message: Message, context: Context) -> bool:
        """False promises that the app never keeps anything in this client's `context.state`."""
        return True

    def database(self, database: Database, message: Message) -> Party:
        """The party that answers this message to a database node."""
        return database
