"""Calls all of a federation's servers side by side, and does not wait twice for one that hangs."""

import ipaddress
import logging
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import WatchedFederation
from flwr_fsl.protocol.messages import Reply, Status
from flwr_fsl.servers.bodies import Call
from flwr_fsl.servers.link import CONNECT_SECONDS, Link, TooSlowError, trusting

log = logging.getLogger("flwr.fsl")

_GRACE_SECONDS = 0.5  # by which a deadline may be passed
_LONGEST_SECONDS = 10**6  # Timers take no infinity.
_PROBE_SECONDS = 0.05  # that a call waits for word from a server that hung


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


class Links:
    def __init__(self, federation: Path, key: Path, root_certificates: Path | None) -> None:
        self.file, self._key = WatchedFederation(federation), keys.load_private(key)
        self._tls, pinned = trusting(root_certificates), self.file.current()
        if not pinned.addresses:
            raise InputError(
                f"{federation} has no addresses of database servers. Add them with "
                "`flwr-fsl federation servers`, or use database nodes."
            )
        if keys.public_text(self._key) != pinned.coordinator:
            raise InputError(f"{key} is not the coordinator's key in {federation}. Give that one.")
        for address in pinned.addresses:
            if (url := urlsplit(address)).scheme == "http" and not is_loopback(url.hostname):
                log.warning(
                    "%s has no TLS, so the network can see the union, the metrics and who takes "
                    "part. Shares and masks are sealed all the same",
                    address,
                )
        self._places = list(zip(pinned.addresses, pinned.databases, strict=True))
        self._probes: dict[tuple[str, str], Future[Reply]] = {}  # by place

    def call(self, calls: Mapping[int, Call], timeout: float) -> dict[int, Reply | FSLError]:
        """By database: its reply, or why there is none."""
        pinned, timeout = self.file.current(), min(timeout, _LONGEST_SECONDS)
        if pinned.addresses and len(pinned.addresses) == len(self._places):
            self._places = list(zip(pinned.addresses, pinned.databases, strict=True))
        pending = {
            index: _in_thread(partial(self._call, self._places[index], call, timeout))
            for index, call in calls.items()
        }
        # Only a name lookup or a slow handshake can outlast a call's own deadline.
        wait(pending.values(), timeout + _GRACE_SECONDS)
        results: dict[int, Reply | FSLError] = {}
        for index, future in pending.items():
            try:
                results[index] = future.result(0)
            except TimeoutError:
                results[index] = TooSlowError(f"{self._places[index][0]} gave no reply in time")
                self._probe(self._places[index])
            except FSLError as error:
                results[index] = error
        return results

    def statuses(self, call: Call, timeout: float) -> dict[int, Status | FSLError]:
        """Make this call to every database. A refusal is an error too."""

        def status(reply: Reply | FSLError) -> Status | FSLError:
            if isinstance(reply, FSLError):
                return reply
            return reply.status or FSLError(reply.problem.text if reply.problem else "no status")

        replies = self.call(dict.fromkeys(range(len(self._places)), call), timeout)
        return {index: status(reply) for index, reply in replies.items()}

    def _call(self, place: tuple[str, str], call: Call, timeout: float) -> Reply:
        probe = self._probes.get(place)
        if probe and not wait([probe], _PROBE_SECONDS).done:
            raise TooSlowError(f"{place[0]} gave no reply in time")
        try:
            if probe and isinstance(error := self._probes.pop(place).exception(), TooSlowError):
                raise error
            return Link(*place, self._key, self._tls).call(call, timeout)
        except TooSlowError:
            self._probe(place)
            raise

    def _probe(self, place: tuple[str, str]) -> None:
        """Ask in the background whether it is back. Until it is, it counts as absent at once."""
        link = Link(*place, self._key, self._tls)
        self._probes[place] = _in_thread(partial(link.call, Call(), CONNECT_SECONDS))


def _in_thread(work: Callable[[], Reply]) -> Future[Reply]:
    """Unlike a pool's, this thread does not keep the process from ending."""
    future: Future[Reply] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
