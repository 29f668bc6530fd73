"""Finds out which party each SuperNode is, and waits for enough of them."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from flwr_fsl.errors import InputError
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import Greeting
from flwr_fsl.flower.courier import Courier
from flwr_fsl.flower.federation import Federation
from flwr_fsl.flower.mod import REFUSED
from flwr_fsl.protocol.messages import database_address, database_index
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.wire import MalformedError

log = logging.getLogger("flwr.fsl")

# A node that refused may have been mended since, under the same id.
_SECONDS_BEFORE_ASKING_AGAIN = 300


class Directory:
    def __init__(
        self, grid: Grid, courier: Courier, hello: Callable[[], RecordDict], federation: Path | None
    ) -> None:
        self._grid, self._courier, self._hello, self._federation = grid, courier, hello, federation
        self._greetings: dict[int, Greeting] = {}
        self._refusals: dict[int, tuple[str, float]] = {}
        self.nodes: dict[str, int] = {}  # by address; only those connected
        self.clients: list[str] = []  # by partition where there is one, so not by node id

    def refresh(self) -> None:
        connected, now = set(self._grid.get_node_ids()), time.monotonic()
        self._greetings = {n: g for n, g in self._greetings.items() if n in connected}
        self._refusals = {n: r for n, r in self._refusals.items() if n in connected and r[1] > now}
        strangers = sorted(connected - self._greetings.keys() - self._refusals.keys())
        hellos = [Message(self._hello(), node, MessageType.TRAIN) for node in strangers]
        for node, reply in self._courier.exchange(hellos).items():
            try:
                self._greetings[node] = self._read(reply)
            except (InputError, MalformedError) as error:
                log.warning("Node %d takes no part: %s", node, error)
                self._refusals[node] = str(error), now + _SECONDS_BEFORE_ASKING_AGAIN
        # Where a restarted node has a new id and the old one lingers, the newcomer wins.
        self.nodes = {greeting.address: node for node, greeting in self._greetings.items()}
        places = {g.address: g.partition for g in self._greetings.values() if g.database is None}
        self.clients = sorted(places, key=lambda a: (places[a] is None, places[a] or 0, a))

    def partition(self, address: str) -> int | None:
        return self._greetings[self.nodes[address]].partition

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
            # No use waiting if those expected are here, and have said no.
            if time.monotonic() >= deadline or known >= clients + wanted:
                break
            time.sleep(0.25)
        if len(self.clients) < clients or databases < min(wanted, parameters.quorum):
            needed = f"{clients} clients" + (f" and {wanted} databases" if wanted else "")
            found = f"{len(self.clients)} clients" + (
                f" and {databases} databases" if wanted else ""
            )
            reasons = Counter(reason for reason, _ in self._refusals.values())
            remedy = " ".join(
                f"{count} refused: {reason}" for reason, count in reasons.most_common(3)
            )
            raise InputError(
                f"Too few nodes: the run needs {needed}, and has {found}. "
                + (
                    remedy
                    or "In simulation, add --federation-config "
                    f"'num-supernodes={clients + wanted}'."
                )
            )

    def _read(self, reply: Message) -> Greeting:
        if reply.has_error() and reply.error.code == REFUSED:
            raise InputError(reply.error.reason)
        if reply.has_error() or calls.RECORD not in reply.content:
            cause = (
                (reply.error.reason or "").strip()[-200:] if reply.has_error() else "a plain reply"
            )
            raise InputError(f"It gave no greeting ({cause}). Add FSLMod to its ClientApp's mods.")
        greeting = calls.unpack(reply.content, Greeting)
        index = greeting.database
        if index is None and database_index(greeting.address) is None:
            return greeting
        # Read anew, so that a database can be replaced while the run goes on.
        pinned = Federation.load(self._federation).databases if self._federation else ()
        if not (
            index is not None
            and greeting.address == database_address(index)
            and pinned[index : index + 1] == (greeting.key,)
        ):
            raise InputError("Its key is not the one that the coordinator's federation file pins.")
        return greeting
