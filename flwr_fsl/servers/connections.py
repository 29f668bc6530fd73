"""Gives every connection a deadline, and keeps the number of strangers' connections small.

An HTTP server's own timeouts begin after the TLS handshake, or after a whole request. The
deadlines here begin when the connection is accepted.
"""

import logging
import math
import socket
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

from flwr_fsl.servers import limits

log = logging.getLogger("flwr.fsl")

# A peer is the host and the port at a connection's other end.
Peer: TypeAlias = tuple[str, int]

_LOG_SECONDS = 10.0


@dataclass
class _Connection:
    """An open connection. It is a stranger's until it has shown the coordinator's signature."""

    socket: socket.socket
    deadline: float
    stranger: bool = True
    challenges: int = 0

    @property
    def is_closed(self) -> bool:
        return self.socket.fileno() < 0


class Connections:
    """A server's open connections, and the counts of what it has refused."""

    def __init__(self) -> None:
        # The dictionary's order is that of admission, so the oldest connection comes first.
        self._open: dict[Peer, _Connection] = {}
        self._refusals: Counter[str] = Counter()
        self._last_logged = -math.inf

    def admit(self, peer: Peer, connection: socket.socket) -> None:
        """Take a new connection. It always gets in, or strangers could keep the coordinator out."""
        self._drop(peer)
        if len(self._open) >= limits.STRANGERS:
            self.sweep()
            if len(self._strangers()) >= limits.STRANGERS:
                self.make_room()
        deadline = time.monotonic() + limits.STRANGER_SECONDS
        self._open[peer] = _Connection(connection, deadline)

    def make_room(self) -> None:
        """Drop the oldest stranger's connection from the host that has the most."""
        strangers = self._strangers()
        if not strangers:
            return
        count_by_host = Counter(host for host, _ in strangers)
        # Of several peers with the same count, `max` returns the first, which is the oldest.
        victim = max(strangers, key=lambda peer: count_by_host[peer[0]])
        self._drop(victim)
        self.refused("too many connections")

    def allow(self, peer: Peer, seconds: float) -> None:
        """Note that this connection is the coordinator's, and give it a new deadline."""
        connection = self._open.get(peer)
        if connection is not None:
            connection.stranger = False
            connection.deadline = time.monotonic() + seconds

    def count_challenge(self, peer: Peer) -> int:
        """Count a challenge, and return how many this connection has had. 0 if it was dropped."""
        connection = self._open.get(peer)
        if connection is None:
            return 0
        connection.challenges += 1
        return connection.challenges

    def refused(self, reason: str) -> None:
        """Count a refusal for the log. `reason` must not quote the peer."""
        self._refusals[reason] += 1

    def sweep(self) -> None:
        """Forget the closed connections, drop the overdue ones, and log the refusals if due."""
        now = time.monotonic()
        for peer, connection in list(self._open.items()):
            if connection.is_closed:
                del self._open[peer]
            elif connection.deadline < now:
                self._drop(peer)
                self.refused("too slow")
        self._log_refusals(now)

    def drop_all(self) -> None:
        for peer in list(self._open):
            self._drop(peer)

    def _log_refusals(self, now: float) -> None:
        """Write one line now and then, so that strangers cannot fill the disk through the log."""
        if self._refusals and now - self._last_logged >= _LOG_SECONDS:
            counts = ", ".join(f"{reason} ({count})" for reason, count in self._refusals.items())
            log.warning("Refused: %s", counts)
            self._refusals = Counter()
            self._last_logged = now

    def _strangers(self) -> list[Peer]:
        return [peer for peer, connection in self._open.items() if connection.stranger]

    def _drop(self, peer: Peer) -> None:
        """Shut the socket down. The code that reads or writes it sees it end, and closes it."""
        connection = self._open.pop(peer, None)
        if connection is not None:
            with suppress(OSError):
                connection.socket.shutdown(socket.SHUT_RDWR)
