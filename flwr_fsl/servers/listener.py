"""Accepts connections and hands them to uvicorn's HTTP protocol, until it is told to stop."""

import asyncio
import gc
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

# The server looks at its deadlines, and whether it should stop, once in each tick.
_TICK_SECONDS = 0.1
_SHORT_PAUSE_SECONDS = 0.01
_BACKLOG = 2048
_CONNECTIONS_PER_COLLECTION = 128


def listen(host: str, port: int) -> socket.socket:
    """A listening socket. With port 0, the system chooses a free one."""
    try:
        first_match = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        family = first_match[0]
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except (OSError, OverflowError, UnicodeError) as error:
        raise InputError(
            f"Cannot listen on {host} at port {port} ({error}). Choose another --host or --port."
        ) from None


def tls_context(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # Without a password given here, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"Cannot use {certificate} and {key} for TLS ({error.strerror}). Give a PEM "
            "certificate, and its private key without a password."
        ) from None
    return context


def stop_on_signals() -> threading.Event:
    """An event that SIGINT and SIGTERM set from now on, in place of ending the process."""
    stop = threading.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: stop.set())
    return stop


def log_to_stderr() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO)


class Listener:
    """Serves one database on a listening socket.

    It stands in for `uvicorn.Server`, which sees a connection only after the TLS handshake, and
    so cannot limit strangers who never finish one.
    """

    def __init__(
        self,
        service: DatabaseService,
        listening: socket.socket,
        tls: ssl.SSLContext | None = None,
        max_body: int = limits.BODY_BYTES,
    ) -> None:
        self._service = service
        self._socket = listening
        self._tls = tls
        self._connections = Connections()
        self._state = ServerState()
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
            log_level="error",  # At its usual level, uvicorn warns of each malformed request.
            h11_max_incomplete_event_size=limits.HEAD_BYTES,
        )
        self._config.load()

    def run(self, stop: threading.Event) -> None:
        """Serve until `stop` is set. Then close the socket and the service."""
        self._log_start()
        try:
            with counting_library_errors(self._connections):
                asyncio.run(self._serve_until(stop))
        finally:
            self._socket.close()
            self._routes.worker.shutdown(cancel_futures=True)
            self._service.close()
        log.info("Stopped")

    def _log_start(self) -> None:
        host, port = self._socket.getsockname()[:2]
        scheme = "https" if self._tls else "http"
        commit = self._service.status.whole
        contents = f"holds round {commit.round}" if commit else "is empty"
        log.info(
            "Database %d listens on %s://%s:%d, and its store %s",
            self._service.index,
            scheme,
            host,
            port,
            contents,
        )

    async def _serve_until(self, stop: threading.Event) -> None:
        accepting = asyncio.create_task(self._accept())
        while not stop.is_set() and not accepting.done():
            await asyncio.sleep(_TICK_SECONDS)
            self._connections.sweep()
        accepting.cancel()
        with suppress(asyncio.CancelledError):
            await accepting
        self._socket.close()
        await self._finish_requests()

    async def _finish_requests(self) -> None:
        """Give the requests in hand some time to be answered, and then drop every connection."""
        for protocol in list(self._state.connections):
            protocol.shutdown()  # The connection closes once its reply is out.
        loop = asyncio.get_running_loop()
        deadline = loop.time() + limits.STOP_SECONDS
        while self._state.connections and loop.time() < deadline:
            await asyncio.sleep(_SHORT_PAUSE_SECONDS)
            self._connections.sweep()
        self._connections.drop_all()

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        # asyncio keeps only weak references to tasks, so this set keeps them alive.
        opening: set[asyncio.Task[None]] = set()
        accepted = 0
        self._socket.setblocking(False)
        while True:
            try:
                connection, address = await loop.sock_accept(self._socket)
            except OSError:  # As a rule, the process is out of file descriptors.
                self._connections.make_room()
                await asyncio.sleep(_SHORT_PAUSE_SECONDS)
                continue
            host, port = address[:2]
            self._connections.admit((host, port), connection)

            # A closed TLS connection is a reference cycle that holds 256 kB. Python times its
            # collections by the number of objects and not by their size, so they come too late.
            accepted += 1
            if self._tls and accepted % _CONNECTIONS_PER_COLLECTION == 0:
                gc.collect()

            task = asyncio.create_task(self._open(connection))
            opening.add(task)
            task.add_done_callback(opening.discard)
            # Yield to the open connections, which a flood of new ones must not starve.
            await asyncio.sleep(0)

    async def _open(self, connection: socket.socket) -> None:
        """Do the TLS handshake, if there is one, and hand the connection to the HTTP protocol."""

        def make_protocol() -> HttpProtocol:
            return HttpProtocol(self._config, self._state, self._connections)

        loop = asyncio.get_running_loop()
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await loop.connect_accepted_socket(make_protocol, connection, ssl=self._tls)
        except OSError:
            connection.close()
            self._connections.refused("no TLS handshake")
