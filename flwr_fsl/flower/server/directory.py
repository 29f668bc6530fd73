"""Finds out which party each SuperNode is, and waits for enough of them."""

import hmac
import logging
import time
from collections import Counter
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import CLIENT, proof
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import REFUSED, Call, Greeting, RunSettings
from flwr_fsl.flower.server.exchange import GridExchange
from flwr_fsl.protocol.messages import database_address
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.wire import MalformedError

log = logging.getLogger("flwr.fsl")

# A node that refused may have been mended since, under the same id.
_SECONDS_BEFORE_ASKING_AGAIN = 300


class NodeDirectory:
    def __init__(
        self, grid: Grid, exchange: GridExchange, run_settings: RunSettings, federation: Path | None
    ) -> None:
        self._grid, self._exchange, self._federation = grid, exchange, federation
        self._key = X25519PrivateKey.generate()
        self._hello = Call(run_settings, challenger=keys.public_text(self._key))
        self._greetings: dict[int, Greeting] = {}
        self._refusals: dict[int, tuple[str, float]] = {}
        self.nodes: dict[str, int] = {}  # by address; only those connected
        self.clients: list[str] = []  # by partition where there is one, so not by node id

    def refresh(self) -> None:
        connected, now = set(self._grid.get_node_ids()), time.monotonic()
        self._greetings = {n: g for n, g in self._greetings.items() if n in connected}
        self._refusals = {n: r for n, r in self._refusals.items() if n in connected and r[1] > now}
        strangers = sorted(connected - self._greetings.keys() - self._refusals.keys())
        hellos = [Message(calls.pack(self._hello), node, MessageType.TRAIN) for node in strangers]
        for node, reply in self._exchange.exchange(hellos).items():
            try:
                self._greetings[node] = self._read(reply)
            except (ValueError, MalformedError) as error:
                log.warning("Node %d takes no part: %s", node, error)
                self._refusals[node] = str(error), now + _SECONDS_BEFORE_ASKING_AGAIN
        # Where a restarted node has a new id and the old one lingers, the newcomer wins.
        self.nodes = {greeting.address: node for node, greeting in self._greetings.items()}
        places = {g.address: g.partition for g in self._greetings.values() if g.database is None}
        self.clients = sorted(places, key=lambda a: (places[a] is None, places[a] or 0, a))

    def forget(self, node: int) -> None:
        """The node is greeted anew at the next refresh."""
        if greeting := self._greetings.pop(node, None):
            self.nodes.pop(greeting.address, None)

    def partition(self, address: str) -> int | None:
        return self._greetings[self.nodes[address]].partition if address in self.nodes else None

    def wait(self, clients: int, parameters: Parameters, patience: float) -> None:
        """Wait for these many clients and every database, while new nodes keep coming."""
        wanted = parameters.N if self._federation else 0
        seen, deadline = -1, 0.0
        while True:
            self.refresh()
            databases = len(self.nodes) - len(self.clients)
            known = len(self._greetings) + len(self._refusals)
            if len(self.clients) >= clients and databases >= wanted:
                if known == len(set(self._grid.get_node_ids())) or known == seen:
                    return
                seen = known
                continue  # Others registered meanwhile, and the first sample should see them.
            if known != seen:
                seen, deadline = known, time.monotonic() + patience
            # No use waiting if those who are missing are here, and have said no.
            missing = max(0, clients - len(self.clients)) + wanted - databases
            if time.monotonic() >= deadline or len(self._refusals) >= missing:
                break
            time.sleep(0.25)
        if len(self.clients) < clients or databases < min(wanted, parameters.quorum):
            raise self._too_few(clients, wanted)

    def _too_few(self, clients: int, databases: int) -> InputError:
        needed, found = f"{clients} clients", f"{len(self.clients)} clients"
        if databases:
            needed += f" and {databases} databases"
            found += f" and {len(self.nodes) - len(self.clients)} databases"
        reasons = Counter(reason for reason, _ in self._refusals.values()).most_common(3)
        remedy = f"In simulation, add --federation-config 'num-supernodes={clients + databases}'."
        remedy = " ".join(f"{count} refused: {reason}" for reason, count in reasons) or remedy
        return InputError(f"Too few nodes: the run needs {needed}, and has {found}. {remedy}")

    def _read(self, reply: Message) -> Greeting:
        if reply.has_error() and reply.error.code == REFUSED:
            raise InputError(reply.error.reason)
        if reply.has_error() or calls.RECORD not in reply.content:
            cause = (
                (reply.error.reason or "").strip()[-200:] if reply.has_error() else "a plain reply"
            )
            raise InputError(f"It gave no greeting ({cause}). Add FSLMod to its ClientApp's mods.")
        greeting = calls.unpack(reply.content, Greeting)
        if self._federation:
            self._check_key(greeting, reply.metadata.src_node_id, Federation.load(self._federation))
        elif not greeting.address.startswith(f"{CLIENT}-") or greeting.database is not None:
            raise InputError("It is no client, and this run's databases are embedded.")
        if any(greeting.address == other.address for other in self._greetings.values()):
            log.warning("A second node is %s, and takes the place of the first", greeting.address)
        return greeting

    def _check_key(self, greeting: Greeting, node: int, federation: Federation) -> None:
        """The file is read anew each time, so that a database can be replaced during a run."""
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
