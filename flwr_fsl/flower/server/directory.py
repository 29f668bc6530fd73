"""Keeps track of which party each connected node is, until there are enough and from then on."""

import logging
import random
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from flwr.serverapp import Grid

from flwr_fsl.errors import InputError
from flwr_fsl.federation.federation_file import Federation, WatchedFederation
from flwr_fsl.federation.sealing import CLIENT
from flwr_fsl.flower.calls import Greeting
from flwr_fsl.flower.server.exchange import GridExchange
from flwr_fsl.flower.server.foreseen_greetings import came_true, foresee
from flwr_fsl.flower.server.greeter import Greeter, GreetingRules
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.messages import database_address
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.wire import MalformedError

log = logging.getLogger("flwr.fsl")

# A node that refused may have been mended since, under the same id.
_SECONDS_BEFORE_ASKING_AGAIN = 300
# Greetings go out in pieces, which keeps Flower's queues short and lets progress be shown.
_GREETINGS_AT_ONCE = 1000
_SECONDS_BETWEEN_LOOKS = 0.25
_REASONS_SHOWN = 3


class _Refusal(NamedTuple):
    """Why a node takes no part, and when it may be greeted again."""

    reason: str
    expires: float


class NodeDirectory:
    """Knows which party each node is. A node is greeted once for as long as it stays connected.

    Attributes
    ----------
    connected:
        The ids of all nodes that were connected at the last `refresh`.
    nodes:
        The node id of each connected party that has been greeted, by the party's address.
    clients:
        The clients among those parties. They are in the order of their partitions, so that a
        seeded sample does not depend on node ids. If `lazy`, only those sampled so far are here.
    """

    def __init__(
        self,
        grid: Grid,
        exchange: GridExchange,
        instructions: Instructions,
        federation: Path | None,
        progress: Progress,
        rules: GreetingRules,
    ) -> None:
        self._grid = grid
        self._greeter = Greeter(exchange, instructions, rules)
        self._instructions = instructions
        self._federation_file = WatchedFederation(federation) if federation else None
        # This is the federation as the last `refresh` found it.
        self._federation = self._current_federation()
        self._progress = progress

        self.lazy = rules.lazy
        self._admits = rules.admits
        self._foresees = rules.foresees

        self._greetings: dict[int, Greeting] = {}
        self._refusals: dict[int, _Refusal] = {}

        self.connected: set[int] = set()
        self.nodes: dict[str, int] = {}
        self.clients: list[str] = []

    def refresh(self) -> None:
        """Forget the nodes that have left or were removed. Unless `lazy`, greet any new ones."""
        self.connected = set(self._grid.get_node_ids())

        now = time.monotonic()
        self._refusals = {
            node: refusal
            for node, refusal in self._refusals.items()
            if node in self.connected and refusal.expires > now
        }

        gone = self._greetings.keys() - self.connected
        federation = self._current_federation()
        if federation and federation != self._federation:
            self._federation = federation
            gone |= self._removed_clients(federation)
            # The new file may list a node that the old one did not.
            self._refusals.clear()
        for node in gone:
            del self._greetings[node]
        if gone:
            self._list_parties()

        if not self.lazy:
            if self._foresees:
                self._take_foreseen_greetings()
            self.greet(self.connected)

    def greet(self, nodes: Iterable[int]) -> None:
        """Greet those of `nodes` that have neither answered a greeting nor lately refused one."""
        strangers = sorted(set(nodes) - self._greetings.keys() - self._refusals.keys())
        if not strangers:
            return
        federation = self._current_federation()
        for start in range(0, len(strangers), _GREETINGS_AT_ONCE):
            self._progress.doing = f"Greeting nodes: {start:,} of {len(strangers):,} are done"
            replies = self._greeter.ask(strangers[start : start + _GREETINGS_AT_ONCE])
            for node, reply in replies.items():
                try:
                    self._greetings[node] = self._greeter.read(reply, federation)
                except (ValueError, MalformedError) as error:
                    log.warning("Node %d takes no part: %s", node, error)
                    expires = time.monotonic() + _SECONDS_BEFORE_ASKING_AGAIN
                    self._refusals[node] = _Refusal(str(error), expires)
        self._list_parties()

    def draw(self, count: int, rng: random.Random) -> list[str]:
        """Draw `count` clients, and greet no other node. One that refuses is replaced."""
        candidates = rng.sample(sorted(self.connected), len(self.connected))
        drawn: list[str] = []
        while candidates and len(drawn) < count:
            missing = count - len(drawn)
            tried = candidates[:missing]
            candidates = candidates[missing:]
            self.greet(tried)
            drawn += [self._greetings[node].address for node in tried if node in self._greetings]
        if not drawn:
            raise self._too_few(clients=count, databases=0)
        return sorted(set(drawn))

    def forget(self, node: int) -> None:
        """Drop a node's greeting, so that it is greeted anew when it is next needed."""
        if node in self._greetings:
            del self._greetings[node]
            self._list_parties()

    def clients_at(self, nodes: Iterable[int]) -> list[str]:
        """The addresses of the clients among these nodes, which are greeted if need be."""
        wanted = self.connected.intersection(nodes)
        self.greet(wanted)
        return [client for client in self.clients if self.nodes[client] in wanted]

    def is_member(self, client: str) -> bool:
        """Whether the client with this address may still take part, connected or not."""
        federation = self._current_federation()
        return federation is None or federation.admits(client.removeprefix(f"{CLIENT}-"))

    def partition(self, address: str) -> int | None:
        """A party's `partition-id`. It is None if the party has none, or is not connected."""
        if address not in self.nodes:
            return None
        return self._greetings[self.nodes[address]].partition

    def database_key(self, database: int) -> str:
        """The public key with which a database takes part, in a run that has a federation file.

        A node goes on with the key of its greeting, even if the file has changed since.
        """
        node = self.nodes.get(database_address(database))
        key = None if node is None else self._greetings[node].key
        if key is not None:
            return key
        assert self._federation_file
        return self._federation_file.current().databases[database]

    def wait(self, clients: int, parameters: Parameters, patience: float) -> None:
        """Wait for `clients` clients and, if the databases are nodes, for all of those.

        The wait ends when no new node has come for `patience` seconds. The run then needs all
        the clients, but only a quorum of the databases.
        """
        databases = parameters.N if self._instructions.run_settings.database_nodes else 0
        known_before: int | None = None
        deadline = 0.0
        while True:
            self.refresh()
            clients_found = self.client_count
            databases_found = min(databases, self._database_count)
            missing = max(0, clients - clients_found) + databases - databases_found

            known = self._known_count
            has_changed = known != known_before
            known_before = known

            if not missing:
                knows_every_node = known == len(set(self._grid.get_node_ids()))
                if knows_every_node or not has_changed:
                    return
                # More nodes have registered meanwhile, and the first sample should see them.
                continue

            if has_changed:
                deadline = time.monotonic() + patience
            # Waiting is of no use if the missing nodes are here already, and have refused.
            if time.monotonic() >= deadline or len(self._refusals) >= missing:
                break
            self._progress.doing = f"Waiting for {missing:,} more nodes to connect"
            time.sleep(_SECONDS_BETWEEN_LOOKS)

        if clients_found < clients or databases_found < min(databases, parameters.quorum):
            raise self._too_few(clients, databases)

    @property
    def message_type(self) -> str:
        """The type of the messages that call no handler. A greeting may have changed it."""
        return self._greeter.message_type

    @property
    def client_count(self) -> int:
        """How many clients there are to sample from. If `lazy`, every node is taken for one."""
        return len(self.connected) if self.lazy else len(self.clients)

    @property
    def _database_count(self) -> int:
        return len(self.nodes) - len(self.clients)

    @property
    def _known_count(self) -> int:
        """How many nodes need no greeting before the run begins."""
        if self.lazy:
            return len(self.connected)
        return len(self._greetings) + len(self._refusals)

    def _current_federation(self) -> Federation | None:
        """The federation file as it is now, since parties may come and go during a run."""
        return self._federation_file.current() if self._federation_file else None

    def _removed_clients(self, federation: Federation) -> set[int]:
        """The nodes that were greeted as clients, and that this file no longer admits."""
        return {
            node
            for node, greeting in self._greetings.items()
            if greeting.database is None and not federation.admits(greeting.key or "")
        }

    def _take_foreseen_greetings(self) -> None:
        """Greet the first and last new simulated client. If they are as foreseen, so are all."""
        strangers = self.connected - self._greetings.keys() - self._refusals.keys()
        if not strangers:
            return
        foreseen = foresee(self._grid, strangers, self._instructions.run_settings)
        nodes = list(foreseen)
        witnesses = nodes[:1] + nodes[-1:]
        self.greet(witnesses)
        if all(came_true(foreseen[node], self._greetings.get(node)) for node in witnesses):
            self._greetings = foreseen | self._greetings
            self._list_parties()

    def _list_parties(self) -> None:
        """Work out `nodes` and `clients` from the greetings."""
        nodes_before = self.nodes
        self.nodes = {}
        partitions: dict[str, int | None] = {}
        for node, greeting in self._greetings.items():
            address = greeting.address
            is_client = greeting.database is None
            if is_client and not self._admits(greeting.partition):
                continue
            # Where a restarted node has a new id and the old one lingers, the newcomer wins.
            if address in self.nodes and nodes_before.get(address) != node:
                log.warning("A second node is %s, and takes the place of the first", address)
            self.nodes[address] = node
            if is_client:
                partitions[address] = greeting.partition

        numbered = sorted(
            (partition, address)
            for address, partition in partitions.items()
            if partition is not None
        )
        others = sorted(address for address, partition in partitions.items() if partition is None)
        self.clients = [address for _, address in numbered] + others

    def _too_few(self, clients: int, databases: int) -> InputError:
        """The error for a run that needs so many clients and database nodes, and lacks them."""
        usable_clients = self.client_count
        if self.lazy:
            usable_clients -= len(self._refusals)

        needed = f"{clients} clients"
        found = f"{usable_clients} clients"
        if databases:
            needed += f" and {databases} databases"
            found += f" and {self._database_count} databases"

        if self._refusals:
            reasons = Counter(refusal.reason for refusal in self._refusals.values())
            commonest = reasons.most_common(_REASONS_SHOWN)
            remedy = " ".join(f"{count} refused: {reason}" for reason, count in commonest)
        else:
            supernodes = clients + databases
            remedy = f"In simulation, add --federation-config 'num-supernodes={supernodes}'."
        return InputError(f"Too few nodes: the run needs {needed}, and has {found}. {remedy}")
