"""Calls all of a federation's servers side by side, and does not wait twice for one that hangs."""

import ipaddress
import logging
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar
from urllib.parse import urlsplit

from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation, WatchedFederation
from flwr_fsl.protocol.messages import Reply, Status
from flwr_fsl.servers.bodies import Call
from flwr_fsl.servers.link import CONNECT_SECONDS, Link, TooSlowError, trusting

log = logging.getLogger("flwr.fsl")

T = TypeVar("T")

# A call is given up once it has passed its own deadline by so much.
_GRACE_SECONDS = 0.5
# An infinite timeout is cut to this, since timers take only finite ones.
_LONGEST_SECONDS = 10**6
# A call to a server that has hung waits so long for that server's probe to return.
_PROBE_SECONDS = 0.05


class _Server(NamedTuple):
    """A database's server, as the federation file has it. A new key makes it another server."""

    address: str
    key: str

    def too_slow(self) -> TooSlowError:
        return TooSlowError(f"{self.address} gave no reply in time")


def is_loopback(host: str | None) -> bool:
    if host == "localhost":
        return True
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


class Links:
    """The coordinator's links to all servers. They follow changes to the federation file.

    A server that misses a deadline gets a *probe*, which is a call for its status in the
    background. Until a probe is answered, calls to that server fail at once.

    `trust_setting` is the name by which the user knows `root_certificates`, for errors.
    """

    def __init__(
        self, federation: Path, key: Path, root_certificates: Path | None, trust_setting: str
    ) -> None:
        self.file = WatchedFederation(federation)
        self._key = keys.load_private(key)
        self._tls = trusting(root_certificates)
        self._trust_setting = trust_setting
        pinned = self.file.current()
        self._servers = _servers_of(pinned)
        if not self._servers:
            raise InputError(
                f"{federation} has no addresses of database servers. Add them with "
                "`flwr-fsl federation servers`, or use database nodes."
            )
        if keys.public_text(self._key) != pinned.coordinator:
            raise InputError(f"{key} is not the coordinator's key in {federation}. Give that one.")
        for server in self._servers:
            _warn_without_tls(server.address)
        self._probes: dict[_Server, Future[Reply]] = {}

    @property
    def addresses(self) -> list[str]:
        """Where the last calls went, by the database's index."""
        return [server.address for server in self._servers]

    def call(self, calls: Mapping[int, Call], timeout: float) -> dict[int, Reply | FSLError]:
        """Make each database's call. Returns its reply, or else the reason why there is none."""
        self._follow_file()
        timeout = min(timeout, _LONGEST_SECONDS)
        pending = {
            index: in_thread(partial(self._call_one, self._servers[index], call, timeout))
            for index, call in calls.items()
        }
        # Only a name lookup or a slow handshake can outlast a call's own deadline.
        wait(pending.values(), timeout + _GRACE_SECONDS)
        results: dict[int, Reply | FSLError] = {}
        for index, future in pending.items():
            try:
                results[index] = future.result(timeout=0)
            except TimeoutError:
                server = self._servers[index]
                results[index] = server.too_slow()
                self._start_probe(server)
            except FSLError as error:
                results[index] = error
        return results

    def statuses(self, call: Call, timeout: float) -> dict[int, Status | FSLError]:
        """Make this call to every database. Returns its status, or the reason why there is none."""
        calls = dict.fromkeys(range(len(self._servers)), call)
        replies = self.call(calls, timeout)
        return {index: _status_in(reply) for index, reply in replies.items()}

    def _follow_file(self) -> None:
        """Take up new keys and addresses. The number of databases cannot change in a run."""
        servers = _servers_of(self.file.current())
        if len(servers) == len(self._servers):
            self._servers = servers

    def _call_one(self, server: _Server, call: Call, timeout: float) -> Reply:
        probe = self._probes.get(server)
        if probe is not None:
            finished = wait([probe], _PROBE_SECONDS).done
            if not finished:
                raise server.too_slow()
            del self._probes[server]
            probe_error = probe.exception()
            if isinstance(probe_error, TooSlowError):
                self._start_probe(server)
                raise probe_error
        try:
            return self._link(server).call(call, timeout)
        except TooSlowError:
            self._start_probe(server)
            raise

    def _start_probe(self, server: _Server) -> None:
        ask_for_status = partial(self._link(server).call, Call(), CONNECT_SECONDS)
        self._probes[server] = in_thread(ask_for_status)

    def _link(self, server: _Server) -> Link:
        return Link(server.address, server.key, self._key, self._tls, self._trust_setting)


def _servers_of(federation: Federation) -> list[_Server]:
    if not federation.addresses:
        return []
    pairs = zip(federation.addresses, federation.databases, strict=True)
    return [_Server(address, key) for address, key in pairs]


def _warn_without_tls(address: str) -> None:
    url = urlsplit(address)
    if url.scheme == "http" and not is_loopback(url.hostname):
        log.warning(
            "%s has no TLS, so the network can see the union, the metrics and who takes "
            "part. Shares and masks are sealed all the same",
            address,
        )


def _status_in(reply: Reply | FSLError) -> Status | FSLError:
    if isinstance(reply, FSLError):
        return reply
    if reply.status is not None:
        return reply.status
    if reply.problem is not None:
        return FSLError(reply.problem.text)
    return FSLError("no status")


def in_thread(work: Callable[[], T]) -> Future[T]:
    """Start `work` in a thread that, unlike a pool's, does not keep the process from ending."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
