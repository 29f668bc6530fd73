"""Accepts connections and hands them to uvicorn's HTTP protocol, until it is told to stop."""

import asyncio
import gc
import itertools
import logging
import signal
import socket
import ssl
import threading
from contextlib import suppress
from pathlib import Path

from uvicorn import Config
from uvicorn.server import ServerState

from flwr_fsl.errors import InputError
from flwr_fsl.servers import limits
from flwr_fsl.servers.connections import Connections
from flwr_fsl.servers.http_layer import HttpProtocol, counting_library_errors
from flwr_fsl.servers.routes import Routes
from flwr_fsl.servers.service import DatabaseService

log = logging.getLogger("flwr.fsl")

_TICK_SECONDS = 0.1
_BACKLOG = 2048
_CONNECTIONS_PER_COLLECTION = 128


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except (OSError, OverflowError, UnicodeError) as error:
        raise InputError(
            f"Cannot listen on {host} at port {port} ({error}). Choose another --host or --port."
        ) from None


def tls_context(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"Cannot use {certificate} and {key} for TLS ({error.strerror}). Give a PEM "
            "certificate, and its private key without a password."
        ) from None
    return context


def stop_on_signals() -> threading.Event:
    stop = threading.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: stop.set())
    return stop


def log_to_stderr() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO)


class Listener:
    """`uvicorn.Server` is not used, since it sees a connection only after the TLS handshake."""

    def __init__(
        self,
        service: DatabaseService,
        listening: socket.socket,
        tls: ssl.SSLContext | None = None,
        max_body: int = limits.BODY_BYTES,
    ) -> None:
        self._service, self._socket, self._tls = service, listening, tls
        self._connections, self._state = Connections(), ServerState()
        self._routes = Routes(service, self._connections, max_body)
        self._config = Config(
            self._routes,
            http="h11",
            ws="none",
            lifespan="off",
            interface="asgi3",
            proxy_headers=False,
            access_log=False,
            log_config=None,
            log_level="error",  # It would warn of each malformed request.
            h11_max_incomplete_event_size=limits.HEAD_BYTES,
        )
        self._config.load()

    def run(self, stop: threading.Event) -> None:
        host, port = self._socket.getsockname()[:2]
        whole = self._service.status.whole
        log.info(
            "Database %d listens on %s://%s:%d, and its store %s",
            *(self._service.index, "https" if self._tls else "http", host, port),
            f"holds round {whole.round}" if whole else "is empty",
        )
        try:
            with counting_library_errors(self._connections):
                asyncio.run(self._run(stop))
        finally:
            self._socket.close()
            self._routes.worker.shutdown(cancel_futures=True)
            self._service.close()
        log.info("Stopped")

    async def _run(self, stop: threading.Event) -> None:
        accepting = asyncio.create_task(self._accept())
        while not (stop.is_set() or accepting.done()):
            await asyncio.sleep(_TICK_SECONDS)
            self._connections.sweep()
        accepting.cancel()
        with suppress(asyncio.CancelledError):
            await accepting
        self._socket.close()
        for protocol in list(self._state.connections):
            protocol.shutdown()  # It closes once its reply is out.
        deadline = asyncio.get_running_loop().time() + limits.STOP_SECONDS
        while self._state.connections and asyncio.get_running_loop().time() < deadline:
            await asyncio.sleep(_TICK_SECONDS / 10)
            self._connections.sweep()
        self._connections.drop_all()

    async def _accept(self) -> None:
        loop, opening = asyncio.get_running_loop(), set[asyncio.Task[None]]()
        accepted = itertools.count(1)
        self._socket.setblocking(False)
        while True:
            try:
                connection, peer = await loop.sock_accept(self._socket)
            except OSError:  # As a rule, the process is out of file descriptors.
                self._connections.make_room()
                await asyncio.sleep(_TICK_SECONDS / 10)
                continue
            self._connections.admit(peer[:2], connection)
            # A closed TLS connection is a cycle that holds 256 kB, and Python counts only objects.
            if self._tls and next(accepted) % _CONNECTIONS_PER_COLLECTION == 0:
                gc.collect()
            opening.add(task := asyncio.create_task(self._open(connection)))
            task.add_done_callback(opening.discard)
            await asyncio.sleep(0)  # A flood must not starve those who are in.

    async def _open(self, connection: socket.socket) -> None:
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: HttpProtocol(self._config, self._state, self._connections),
                connection,
                ssl=self._tls,
            )
        except OSError:
            connection.close()
            self._connections.refused("no TLS handshake")
