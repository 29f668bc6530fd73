"""Whatever a stranger sends, a server logs one line of counts every ten seconds at most."""

import itertools
import logging
import socket
import ssl
import struct
from collections import Counter
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest

from flwr_fsl.servers import connections
from flwr_fsl.servers.bodies import Call
from flwr_fsl.servers.connections import Connections
from flwr_fsl.servers.http_layer import LIBRARY_ERROR
from flwr_fsl.servers.link import trusting
from flwr_fsl.servers.routes import Routes
from tests.servers.site import Site

CHALLENGE = b"GET /challenge HTTP/1.1\r\nhost: a\r\n\r\n"
CHUNKED = b"POST /database HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n"
BAD_CHUNK = b"x\r\n"

FIRST_LINES = [
    b"POST /database HTTP/1.1",
    b"GET /health HTTP/1.1",
    b"GET /challenge HTTP/1.1",
    b"HEAD /health HTTP/1.1",
    b"CONNECT a:1 HTTP/1.1",
    b"GET /%ff%00 HTTP/1.0",
    b"PRI * HTTP/2.0",
    b"\x16\x03\x01\x00",
]
# Each is the rest of a request's headers, and its body.
ENDINGS = [
    b"transfer-encoding: chunked\r\n\r\nx\r\n",
    b"transfer-encoding: chunked\r\n\r\n1\r\nabc\r\n",
    b"transfer-encoding: chunked\r\n\r\n" + b"f" * 30 + b"\r\n",
    b"transfer-encoding: chunked\r\n\r\n0\r\nbad trailer\r\n\r\n",
    b"transfer-encoding: chunked\r\n\r\n1;" + b"a" * 2**15,
    b"transfer-encoding: chunked\r\ncontent-length: 3\r\n\r\nx\r\n",
    b"transfer-encoding: chunked\r\nexpect: 100-continue\r\n\r\nx\r\n",
    b"transfer-encoding: gzip\r\n\r\n",
    b"content-length: 1\r\ncontent-length: 2\r\n\r\n",
    b"content-length: 1\r\n\r\nmore than it said\r\n\r\n",
    b"connection: close\r\n\r\nmore\r\n\r\n",
    b"connection: upgrade\r\nupgrade: websocket\r\n\r\n\x81\x00\r\n\r\n",
    b"fsl-signature: \xff\x00\r\n\r\n",
    b"no colon\r\n\r\n",
]


@pytest.fixture
def logged():
    """The warnings and errors of a server and of its libraries."""
    records = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = records.append
    loggers = [logging.getLogger(name) for name in ("flwr.fsl", "uvicorn", "asyncio")]
    logging.getLogger("flwr.fsl").setLevel(logging.INFO)
    for logger in loggers:
        logger.addHandler(handler)
    yield records
    for logger in loggers:
        logger.removeHandler(handler)


@pytest.fixture
def refusals(monkeypatch):
    """How often a server has refused, by reason. Its clock stands still."""
    counts = Counter()
    refused = Connections.refused

    def counting(self, reason):
        counts[reason] += 1
        refused(self, reason)

    monkeypatch.setattr(Connections, "refused", counting)
    monkeypatch.setattr(connections, "time", SimpleNamespace(monotonic=lambda: 0.0))
    return counts


def assert_one_line_of_counts(records):
    lines = [record.getMessage() for record in records]
    assert len(lines) <= 1 and all(line.startswith("Refused: ") for line in lines), lines[:3]
    assert not any(record.exc_info for record in records)


def send(site, request, tls, reset):
    """Send a request, and either read until the server closes or break the connection at once."""
    connection = site.connect()
    if tls:
        connection = tls.wrap_socket(connection, server_hostname="127.0.0.1")
    with closing(connection), suppress(ConnectionError, ssl.SSLError):
        connection.sendall(request)
        if reset:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return
        while connection.recv(2**16):
            pass


@pytest.mark.parametrize("with_tls", [False, True])
def test_malformed_requests_are_only_counted(with_tls, tmp_path, logged, refusals):
    requests = [line + b"\r\nhost: a\r\n" + rest for line in FIRST_LINES for rest in ENDINGS]
    if with_tls:
        # Handshakes are slow, and every third request still has each first line and each ending.
        requests = requests[::3]
    with Site(tmp_path, tls=with_tls) as site:
        site.start(0)
        tls = trusting(tmp_path / "tls.pem") if with_tls else None
        for request, before, reset in itertools.product(requests, [b"", CHALLENGE], [False, True]):
            send(site, before + request, tls, reset)
        assert site.link().call(Call(), 10).status
    assert_one_line_of_counts(logged)
    assert refusals["malformed request"] > len(requests)
    assert [reason for reason in refusals if reason.startswith(LIBRARY_ERROR)] == []


def test_malformed_chunks_get_status_400(tmp_path, logged, refusals):
    with Site(tmp_path) as site:
        site.start(0)
        answers = {site.send(CHUNKED + BAD_CHUNK)[:12] for _ in range(50)}
    assert answers == {b"HTTP/1.1 400"} and refusals["malformed request"] == 50
    assert_one_line_of_counts(logged)


def test_a_request_that_has_its_answer_gets_no_second_one(tmp_path, logged, refusals, monkeypatch):
    async def answer_and_stay(self, scope, receive, send):
        await send({"type": "http.response.start", "status": 411})
        await send({"type": "http.response.body"})

    monkeypatch.setattr(Routes, "__call__", answer_and_stay)
    with Site(tmp_path) as site, closing(site.start(0).connect()) as connection:
        connection.sendall(CHUNKED)
        answer = connection.recv(2**16)
        connection.sendall(BAD_CHUNK)
        while piece := connection.recv(2**16):
            answer += piece
    assert answer.count(b"HTTP/1.1") == 1 and refusals == {"malformed request": 1}
    assert_one_line_of_counts(logged)


def test_a_request_that_makes_the_http_layer_fail_is_only_counted(
    tmp_path, logged, refusals, monkeypatch
):
    async def fail(self, scope, receive, send):
        raise LookupError

    monkeypatch.setattr(Routes, "__call__", fail)
    with Site(tmp_path) as site:
        site.start(0)
        for _ in range(20):
            site.send(CHALLENGE)
    assert_one_line_of_counts(logged)
    assert refusals == {f"{LIBRARY_ERROR}: LookupError": 20}


def test_refusals_are_logged_once_in_ten_seconds(logged, monkeypatch):
    clock = SimpleNamespace()
    monkeypatch.setattr(connections, "time", clock)
    counter = Connections()
    for second in range(25):
        clock.monotonic = lambda now=second: now
        counter.refused("a reason")
        counter.sweep()
    lines = [record.getMessage() for record in logged]
    assert lines == [f"Refused: a reason ({count})" for count in (1, 10, 10)]
