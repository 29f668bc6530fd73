"""Finds out which party each SuperNode is, and waits for enough of them."""

import hmac
import logging
import random
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import Message
from flwr.serverapp import Grid

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import CLIENT, proof
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import REFUSED, Call, Greeting
from flwr_fsl.flower.server import no_greeting
from flwr_fsl.flower.server.exchange import GridExchange
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.progress import Progress
from flwr_fsl.protocol.messages import database_address
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.wire import MalformedError

log = logging.getLogger("flwr.fsl")

# A node that refused may have been mended since, under the same id.
_SECONDS_BEFORE_ASKING_AGAIN = 300
# Greetings go out in pieces, which keeps Flower's queues short and lets progress be shown.
_PIECE = 1000


@dataclass(frozen=True)
class GreetingRules:
    lazy: bool  # greet a node only once it is sampled
    admits: Callable[[int | None], bool]  # whether the client of a partition takes part
    # Of the messages that call no handler. The app must have one for it all the same.
    message_type: str
    other_type: Callable[[int], str | None]  # asked once, with a node, if the app has none


class NodeDirectory:
    """A node gets one greeting for as long as it stays connected.

    If `lazy`, `clients` has just those greeted so far.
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
        self._grid, self._exchange, self._federation = grid, exchange, federation
        self._key, self._progress = X25519PrivateKey.generate(), progress
        self._hello = Call(instructions.run_settings, challenger=keys.public_text(self._key))
        self._instructions, self._warned = instructions, False
        self._greetings: dict[int, Greeting] = {}
        self._refusals: dict[int, tuple[str, float]] = {}
        self.lazy, self.message_type, self._admits = rules.lazy, rules.message_type, rules.admits
        self._other_type: Callable[[int], str | None] | None = rules.other_type
        self.connected: set[int] = set()
        self.nodes: dict[str, int] = {}  # by address; only those connected
        self.clients: list[str] = []  # by partition where there is one, so not by node id

    def refresh(self) -> None:
        self.connected, now = set(self._grid.get_node_ids()), time.monotonic()
        self._refusals = {
            n: r for n, r in self._refusals.items() if n in self.connected and r[1] > now
        }
        if gone := self._greetings.keys() - self.connected:
            self._greetings = {n: g for n, g in self._greetings.items() if n not in gone}
            self._index()
        if not self.lazy:
            self.greet(self.connected)

    def greet(self, nodes: Iterable[int]) -> None:
        strangers = sorted(set(nodes) - self._greetings.keys() - self._refusals.keys())
        # The file is read anew each time, so that a database can be replaced during a run.
        federation = Federation.load(self._federation) if strangers and self._federation else None
        for start in range(0, len(strangers), _PIECE):
            self._progress.doing = f"Greeting nodes: {start:,} of {len(strangers):,} are done"
            for node, reply in self._ask(strangers[start : start + _PIECE]).items():
                try:
                    self._greetings[node] = self._read(reply, federation)
                except (ValueError, MalformedError) as error:
                    log.warning("Node %d takes no part: %s", node, error)
                    self._refusals[node] = (
                        str(error),
                        time.monotonic() + _SECONDS_BEFORE_ASKING_AGAIN,
                    )
        if strangers:
            self._index()

    def _ask(self, nodes: list[int]) -> dict[int, Message]:
        hellos = [Message(calls.pack(self._hello), node, self.message_type) for node in nodes]
        replies = self._exchange.exchange(hellos)
        lacking = [node for node, reply in replies.items() if no_greeting.lacks_handler(reply)]
        if lacking and (find := self._other_type):
            self._other_type = None
            if (other := find(lacking[0])) not in (None, self.message_type):
                self.message_type = str(other)
                replies |= self._ask(lacking)
        return replies

    def draw(self, count: int, rng: random.Random) -> list[str]:
        """So many clients. It greets only the nodes drawn, and others for any that refuse."""
        order, drawn = rng.sample(sorted(self.connected), len(self.connected)), list[str]()
        while order and len(drawn) < count:
            piece, order = order[: count - len(drawn)], order[count - len(drawn) :]
            self.greet(piece)
            drawn += [self._greetings[node].address for node in piece if node in self._greetings]
        if not drawn:
            raise self._too_few(count, 0)
        return sorted(set(drawn))

    def forget(self, node: int) -> None:
        """The node is greeted anew when it is next needed."""
        if self._greetings.pop(node, None):
            self._index()

    def clients_at(self, nodes: Iterable[int]) -> list[str]:
        self.greet(wanted := self.connected.intersection(nodes))
        return [client for client in self.clients if self.nodes[client] in wanted]

    def partition(self, address: str) -> int | None:
        return self._greetings[self.nodes[address]].partition if address in self.nodes else None

    def wait(self, clients: int, parameters: Parameters, patience: float) -> None:
        """Wait for these many clients and every database, while new nodes keep coming."""
        wanted = parameters.N if self._instructions.run_settings.database_nodes else 0
        seen, deadline = -1, 0.0
        while True:
            self.refresh()
            databases = min(wanted, len(self.nodes) - len(self.clients))
            found = len(self.connected if self.lazy else self.clients)
            known = found if self.lazy else len(self._greetings) + len(self._refusals)
            if found >= clients and databases >= wanted:
                if known == len(set(self._grid.get_node_ids())) or known == seen:
                    return
                seen = known
                continue  # Others registered meanwhile, and the first sample should see them.
            if known != seen:
                seen, deadline = known, time.monotonic() + patience
            # No use waiting if those who are missing are here, and have said no.
            missing = max(0, clients - found) + wanted - databases
            if time.monotonic() >= deadline or len(self._refusals) >= missing:
                break
            self._progress.doing = f"Waiting for {missing:,} more nodes to connect"
            time.sleep(0.25)
        if found < clients or databases < min(wanted, parameters.quorum):
            raise self._too_few(clients, wanted)

    def _index(self) -> None:
        before, self.nodes, places = self.nodes, {}, {}
        for node, greeting in self._greetings.items():
            if greeting.database is None and not self._admits(greeting.partition):
                continue
            # Where a restarted node has a new id and the old one lingers, the newcomer wins.
            if greeting.address in self.nodes and before.get(greeting.address) != node:
                log.warning(
                    "A second node is %s, and takes the place of the first", greeting.address
                )
            self.nodes[greeting.address] = node
            if greeting.database is None:
                places[greeting.address] = greeting.partition
        self.clients = sorted(places, key=lambda a: (places[a] is None, places[a] or 0, a))

    def _too_few(self, clients: int, databases: int) -> InputError:
        usable = len(self.connected) - len(self._refusals) if self.lazy else len(self.clients)
        needed, found = f"{clients} clients", f"{usable} clients"
        if databases:
            needed += f" and {databases} databases"
            found += f" and {len(self.nodes) - len(self.clients)} databases"
        reasons = Counter(reason for reason, _ in self._refusals.values()).most_common(3)
        remedy = f"In simulation, add --federation-config 'num-supernodes={clients + databases}'."
        remedy = " ".join(f"{count} refused: {reason}" for reason, count in reasons) or remedy
        return InputError(f"Too few nodes: the run needs {needed}, and has {found}. {remedy}")

    def _read(self, reply: Message, federation: Federation | None) -> Greeting:
        if reply.has_error() and reply.error.code == REFUSED:
            raise InputError(reply.error.reason)
        handlers = self._instructions.handler_settings
        if reply.has_error() or calls.RECORD not in reply.content:
            usual = handlers.arrays_key, handlers.config_key
            raise InputError(no_greeting.explain(reply, self.message_type, usual))
        greeting = calls.unpack(reply.content, Greeting)
        if greeting.declares_rows and not (handlers.layout.tables or self._warned):
            self._warned = True
            log.warning(
                "FSLMod has a rows function, but the strategy knows no table, so every client "
                "sends the whole model. Give FSL model=<the torch module>, or tables=[<names>]"
            )
        if federation:
            self._check_key(greeting, reply.metadata.src_node_id, federation)
        elif not greeting.address.startswith(f"{CLIENT}-") or greeting.database is not None:
            raise InputError("It is no client, and this run's databases are embedded.")
        return greeting

    def _check_key(self, greeting: Greeting, node: int, federation: Federation) -> None:
        key, index = greeting.key or "", greeting.database
        if index is None:
            allowed = federation.admits(key) and greeting.address == f"{CLIENT}-{key}"
        else:
            pinned = federation.databases[index : index + 1]
            allowed = pinned == (key,) and greeting.address == database_address(index)
        if not allowed:
            raise InputError("The coordinator's federation file does not have its key.")
        if not hmac.compare_digest(greeting.proof, proof(self._key, key, node)):
            raise InputError("It does not hold the key that it names.")
