"""Keeps the attempts at one sum from giving away fewer than `min_clients` clients.

Once an attempt has reached its routers, they and any one database can form its sum, whether or
not it is ever opened. The difference of two such sums covers the clients that are in just one.
So every attempt treats alike, in blocks of at least `min_clients`, the clients that earlier
attempts treated alike. All that can be formed from the sums then covers whole blocks.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Sequence

from flwr_fsl.protocol.coordinator.retries import WithheldError
from flwr_fsl.protocol.messages import Phase
from flwr_fsl.protocol.store import Journal


class Exposure:
    """The routed attempts at one round's sum. The journal keeps them through a crash."""

    def __init__(self, journal: Journal, round: int, phase: Phase, min_clients: int) -> None:
        self._journal = journal
        self._round = round
        self._phase = phase
        self._min_clients = min_clients

    @property
    def sums(self) -> list[list[str]]:
        """The clients of each routed attempt, oldest first."""
        return self._journal.routed(self._round, self._phase)

    def record(self, clients: Sequence[str]) -> None:
        """Note that a sum over these clients is about to reach its routers."""
        if sorted(clients) not in self.sums:
            self._journal.add_routed(self._round, self._phase, sorted(clients))

    def admit(self, answered: Collection[str], routers: Collection[str] = ()) -> set[str]:
        """The most of these clients that another sum may cover.

        Say that min_clients is 3, and an earlier sum had 8 clients. If all 8 are back, all are
        admitted. If 7 are, only 5 are admitted, so that the sums differ by 3. Had the earlier sum
        had 5 clients, of which 4 are back, none would be admitted.

        Earlier `routers` are the last to be left out: a difference hides nobody among them.
        """
        sums = [set(clients) for clients in self.sums]
        if not sums:
            return set(answered)

        # A block is named by which of the earlier sums its clients were in.
        blocks = defaultdict[tuple[bool, ...], list[str]](list)
        for client in set(answered).union(*sums):
            in_each_sum = tuple(client in clients for clients in sums)
            blocks[in_each_sum].append(client)

        admitted = set[str]()
        for in_each_sum, block in blocks.items():
            # A union may try other clients. A write only ever loses some.
            if self._phase is Phase.WRITE and not all(in_each_sum):
                continue
            present = [client for client in block if client in answered]
            if len(present) < len(block):
                # The block splits in two, and the part that stays out needs min_clients too.
                most = max(0, len(block) - self._min_clients)
                present.sort(key=lambda client: self._rank(client, routers))
                present = present[:most]
            if len(present) >= self._min_clients:
                admitted.update(present)
        return admitted

    def _rank(self, client: str, routers: Collection[str]) -> tuple[bool, bytes]:
        """Routers come first, and the rest in an order that changes from round to round."""
        shuffled = hashlib.sha256(f"{self._round}{client}".encode()).digest()
        return client not in routers, shuffled


def too_close(min_clients: int) -> WithheldError:
    """The error for an attempt of whose clients `Exposure` admits none."""
    return WithheldError(
        "the sum would differ from an earlier attempt's by fewer than "
        f"min_clients={min_clients} clients",
        wait=True,
    )
