"""Gives every connection a deadline, and keeps the number of strangers' connections small.

An HTTP server's own timeouts begin after the TLS handshake, or after a whole request. These begin
when the connection is accepted.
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

Peer: TypeAlias = tuple[str, int]
_LOG_SECONDS = 10.0


@dataclass
class _Connection:
    socket: socket.socket
    deadline: float
    stranger: bool = True
    challenges: int = 0


class Connections:
    def __init__(self) -> None:
        self._open: dict[Peer, _Connection] = {}  # the oldest first
        self._refusals: Counter[str] = Counter()
        self._logged = -math.inf

    def admit(self, peer: Peer, connection: socket.socket) -> None:
        """A newcomer always gets in, so that strangers cannot keep the coordinator out."""
        self._drop(peer)
        if len(self._open) >= limits.STRANGERS:
            self.sweep()
            if sum(known.stranger for known in self._open.values()) >= limits.STRANGERS:
                self.make_room()
        self._open[peer] = _Connection(connection, time.monotonic() + limits.STRANGER_SECONDS)

    def make_room(self) -> None:
        """Drop the oldest stranger's connection from the host that has the most."""
        strangers = [peer for peer, known in self._open.items() if known.stranger]
        if hosts := Counter(host for host, _ in strangers):
            self._drop(max(strangers, key=lambda peer: hosts[peer[0]]))
            self.refused("too many connections")

    def allow(self, peer: Peer, seconds: float) -> None:
        """This connection is the coordinator's, and may go on for so long."""
        if known := self._open.get(peer):
            known.deadline, known.stranger = time.monotonic() + seconds, False

    def count_challenge(self, peer: Peer) -> int:
        """How many this connection has asked for, with this one."""
        if not (known := self._open.get(peer)):
            return 0
        known.challenges += 1
        return known.challenges

    def refused(self, reason: str) -> None:
        self._refusals[reason] += 1

    def sweep(self) -> None:
        now = time.monotonic()
        for peer, known in list(self._open.items()):
            if known.socket.fileno() < 0:
                del self._open[peer]
            elif known.deadline < now:
                self._drop(peer)
                self.refused("too slow")
        # One line now and then, so that strangers cannot fill the disk through the log.
        if self._refusals and now - self._logged >= _LOG_SECONDS:
            counts = ", ".join(f"{reason} ({n})" for reason, n in self._refusals.items())
            log.warning("Refused: %s", counts)
            self._refusals, self._logged = Counter(), now

    def drop_all(self) -> None:
        for peer in list(self._open):
            self._drop(peer)

    def _drop(self, peer: Peer) -> None:
        """Whatever reads or writes the socket sees it end, and closes it."""
        if known := self._open.pop(peer, None):
            with suppress(OSError):
                known.socket.shutdown(socket.SHUT_RDWR)
