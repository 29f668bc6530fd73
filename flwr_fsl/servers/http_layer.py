"""Keeps uvicorn and asyncio from writing to the log for each request that a stranger sends."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import h11
from uvicorn import Config
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

from flwr_fsl.servers.connections import Connections

LIBRARY_ERROR = "error in the HTTP layer"

_LIBRARY_LOGS = ("uvicorn.error", "asyncio")
_BAD_REQUEST = (
    b"HTTP/1.1 400 Bad Request\r\ncontent-length: 18\r\nconnection: close\r\n\r\n"
    b"malformed request\n"
)


class HttpProtocol(H11Protocol):
    """One connection, on which malformed HTTP is a refusal like any other."""

    def __init__(self, config: Config, state: ServerState, connections: Connections) -> None:
        super().__init__(config, state, app_state={})
        self._refused = connections.refused

    def send_400_response(self, msg: str) -> None:
        """End the connection, wherever in a request the fault is.

        A fault in a body is found when the routes already have the request. uvicorn's own method
        then raises if they have begun to answer, and makes them raise if they have not. So the
        response goes straight to the transport, which drops whatever the routes send after it.
        """
        self._refused("malformed request")
        if self.conn.our_state in (h11.IDLE, h11.SEND_RESPONSE):
            self.transport.write(_BAD_REQUEST)
        self.transport.close()


@contextmanager
def counting_library_errors(connections: Connections) -> Iterator[None]:
    """Count what the libraries log in this thread among the refusals, and write none of it.

    This holds the log to its limit even if some request makes one of them fail.
    """
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread or record.levelno < logging.WARNING:
            return True
        if record.exc_info:
            connections.refused(f"{LIBRARY_ERROR}: {type(record.exc_info[1]).__name__}")
        else:
            connections.refused(LIBRARY_ERROR)
        return False

    for name in _LIBRARY_LOGS:
        logging.getLogger(name).addFilter(passes)
    try:
        yield
    finally:
        for name in _LIBRARY_LOGS:
            logging.getLogger(name).removeFilter(passes)
