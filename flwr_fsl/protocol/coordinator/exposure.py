"""Keeps the attempts at one sum from giving away fewer than `min_clients` clients.

Once an attempt has reached its routers, they and any one database can form its sum, whether or
not it is ever opened. The difference of two such sums covers the clients that are in just one.
So every attempt treats alike, in blocks of at least `min_clients`, the clients that earlier
attempts treated alike. All that can be formed from the sums then covers whole blocks.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Sequence

from flwr_fsl.protocol.messages import Phase
from flwr_fsl.protocol.store import Journal


class Exposure:
    """The routed attempts at one round's sum. The journal keeps them through a crash."""

    def __init__(self, journal: Journal, round: int, phase: Phase, min_clients: int) -> None:
        self._journal, self._round, self._phase, self._fewest = journal, round, phase, min_clients

    @property
    def sums(self) -> list[list[str]]:
        return self._journal.routed(self._round, self._phase)

    def record(self, clients: Sequence[str]) -> None:
        if sorted(clients) not in self.sums:
            self._journal.add_routed(self._round, self._phase, sorted(clients))

    def admit(self, answered: Collection[str], routers: Collection[str] = ()) -> set[str]:
        """The most of these clients that another sum may cover.

        Earlier `routers` are the last to be left out: a difference hides nobody among them.
        """
        sums = [set(clients) for clients in self.sums]
        if not sums:
            return set(answered)
        blocks = defaultdict[tuple[bool, ...], list[str]](list)
        for client in set(answered).union(*sums):
            blocks[tuple(client in clients for clients in sums)].append(client)

        def rank(client: str) -> tuple[bool, bytes]:
            return client not in routers, hashlib.sha256(f"{self._round}{client}".encode()).digest()

        admitted = set[str]()
        for within, block in blocks.items():
            # A union may try other clients. A write only ever loses some.
            if self._phase is Phase.WRITE and not all(within):
                continue
            present = [client for client in block if client in answered]
            if len(present) < len(block):
                present = sorted(present, key=rank)[: max(0, len(block) - self._fewest)]
            if len(present) >= self._fewest:
                admitted.update(present)
        return admitted
