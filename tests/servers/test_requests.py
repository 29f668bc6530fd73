"""Who may talk to a database server, and what strangers can cost it."""

import logging
import random
import re
import socket
import threading
import time
from contextlib import ExitStack, closing, nullcontext, suppress
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.protocol.messages import Reply, Status
from flwr_fsl.protocol.wire import MalformedError
from flwr_fsl.servers import bodies, limits, listener, signatures
from flwr_fsl.servers.bodies import Call
from flwr_fsl.servers.link import MismatchError, TooSlowError, UnreachableError
from flwr_fsl.servers.service import DatabaseService
from flwr_fsl.servers.signatures import HEADER, Signed, Signer
from tests.apps import after_add_one, assert_close
from tests.servers.site import Site

HELLO = b"".join(bodies.pack(Call()))


@pytest.fixture
def served(monkeypatch):
    """The calls that have reached a database."""
    calls, answer = [], DatabaseService.answer
    monkeypatch.setattr(
        DatabaseService, "answer", lambda self, call: calls.append(call) or answer(self, call)
    )
    return calls


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site.start(0, 1, max_body=2**20)


def get(site, path, index=0):
    return site.send(b"GET %s HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n" % path, index)


def signed(site, body=HELLO, key="coordinator", index=0, direction="request", challenger=None):
    """A whole request, as it is on the wire."""
    public = Federation.load(site.file).databases[index]
    signer = Signer(keys.load_private(site.path / f"{key}.key"), public)
    challenge = get(site, b"/challenge", index if challenger is None else challenger)[-80:].decode()
    signature = signer.sign(direction, Signed(challenge, bodies.digest([body])), len(body))
    head = f"POST /database HTTP/1.1\r\nhost: a\r\ncontent-length: {len(body)}\r\n"
    return f"{head}{HEADER}: {signature}\r\n\r\n".encode() + body


def status_of(answer):
    return int(answer[9:12]) if answer else None


def test_anyone_gets_its_health_and_nothing_else(site):
    assert get(site, b"/health").endswith(b"\r\n\r\nok\n")
    assert [status_of(get(site, path)) for path in (b"/", b"/database")] == [404, 404]


@pytest.mark.parametrize("key", ["stranger", "owner", "client-0", "database-1"])
def test_only_the_coordinator_is_served(site, served, key):
    assert status_of(site.send(signed(site, key=key))) == 403 and not served
    with pytest.raises(MismatchError, match="refuses the coordinator's signature"):
        site.link(key=key).call(Call(), 10)
    assert site.link().call(Call(), 10).status == Status() and len(served) == 1


def test_a_recorded_request_is_served_once_also_across_a_restart(site, served):
    request, unsent = signed(site), signed(site)
    assert [status_of(site.send(request)) for _ in range(2)] == [200, 409]
    site.stop(0)
    site.start(0)
    assert [status_of(site.send(old)) for old in (request, unsent)] == [409, 409]
    assert len(served) == 1


def test_a_request_that_was_held_back_expires(site, served, monkeypatch):
    began = time.monotonic()
    monkeypatch.setattr(signatures, "time", clock := SimpleNamespace(monotonic=lambda: began))
    in_time, late = signed(site), signed(site)
    clock.monotonic = lambda: began + limits.CHALLENGE_SECONDS - 1
    assert status_of(site.send(in_time)) == 200
    clock.monotonic = lambda: began + limits.CHALLENGE_SECONDS + 1
    assert status_of(site.send(late)) == 409 and len(served) == 1


def test_a_request_fits_one_server_one_direction_and_one_body(site, served):
    for request in (
        signed(site, index=1, challenger=0),
        signed(site, direction="reply"),
        signed(site)[:-1] + b"?",
        signed(site).replace(b"length: ", b"length: 1"),
    ):
        assert status_of(site.send(request)) == 403
    assert not served


def test_a_new_federation_file_takes_effect_at_once_and_a_broken_one_does_not(site, warnings):
    pinned = Federation.load(site.file)
    request, link, other = signed(site), site.link(), site.link(key="stranger")
    site.file.write_text("format = ")
    assert status_of(site.send(request)) == 200 and "last usable version" in warnings[0]
    replace(pinned, coordinator=keys.load_public(f"{site.path}/stranger.pub")).save(site.file)
    assert other.call(Call(), 10).status
    with pytest.raises(MismatchError):
        link.call(Call(), 10)


@pytest.mark.parametrize(
    "header, status",
    [
        (b"content-length: 1048577", 413),
        (b"content-length: " + b"9" * 20, 413),
        (b"content-length: -1", 400),
        (b"transfer-encoding: chunked", 411),
        (b"content-length: 1048576", 403),
    ],
)
def test_a_body_is_refused_before_it_is_sent(site, header, status):
    answer = site.send(b"POST /database HTTP/1.1\r\nhost: a\r\n%s\r\n\r\n" % header)
    assert status_of(answer) == status


def test_a_connection_gets_few_challenges(site):
    answer = site.send(b"GET /challenge HTTP/1.1\r\nhost: a\r\n\r\n" * 100)
    assert answer.count(b"200 OK") == 2


def test_endless_headers_are_refused(site):
    assert status_of(site.send(b"GET /health HTTP/1.1\r\na: " + b"a" * 2**15)) == 400


def test_the_coordinator_learns_that_its_request_is_too_large(site, monkeypatch):
    monkeypatch.setattr(bodies, "pack", lambda _: [bytes(2**25)])
    with pytest.raises(MismatchError, match="--max-body-mb"):
        site.link().call(Call(), 10)


@pytest.mark.parametrize("tls", [False, True])
def test_a_slow_sender_is_dropped(tls, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "STRANGER_SECONDS", 0.2)
    with Site(tmp_path, tls=tls) as site:
        site.start(0)
        for start in b"", b"\x16\x03\x01\x10\x00" if tls else b"GET /health HTTP/1.1\r\na":
            assert site.send(start) == b""


def test_a_signed_request_that_stalls_is_dropped(site, served, monkeypatch):
    monkeypatch.setattr(limits, "PAUSE_SECONDS", 0.2)
    assert status_of(site.send(signed(site)[:-1])) in (None, 400) and not served


@pytest.mark.parametrize("tls", [False, True])
def test_a_round_ends_while_strangers_hold_every_place(tls, tmp_path, monkeypatch):
    def is_dropped(connection):
        connection.setblocking(False)
        with suppress(BlockingIOError):
            return connection.recv(1) == b""
        return False

    monkeypatch.setattr(limits, "STRANGERS", 50)
    monkeypatch.setattr(limits, "STRANGER_SECONDS", 600)
    with Site(tmp_path, tls=tls) as site, ExitStack() as stack:
        site.start()
        junk = [stack.enter_context(site.connect()) for _ in range(200)]
        assert_close(site.train(1), after_add_one(1, range(4)))
        assert site.strategy.events["database_dropouts"] == 0
        assert sum(map(is_dropped, junk)) >= 150


def mutated(rng, data):
    data, at = bytearray(data), rng.randrange(len(data))
    match rng.randrange(5):
        case 0:
            data[at] ^= 1 << rng.randrange(8)
        case 1:
            del data[at : at + rng.choice([1, 8, 1000])]
        case 2:
            data[at:at] = rng.choice([b"\r\n", b"\0", b"\xff" * 9, b" ", rng.randbytes(20)])
        case 3:
            data[at : at + 4] = rng.choice([b"\xff" * 4, bytes(4), b"\xdd\xff\xff\xff"])
        case _:
            data[at:at] = data[rng.randrange(len(data)) :][:60]
    return bytes(data)


@pytest.fixture
def errors(monkeypatch):
    """All errors that are logged, also those that a server would only count."""
    monkeypatch.setattr(listener, "counting_library_errors", nullcontext)
    records, handler = [], logging.Handler(logging.ERROR)
    handler.emit = records.append
    loggers = [logging.getLogger(name) for name in ("flwr.fsl", "uvicorn.error", "asyncio")]
    for logger in loggers:
        logger.addHandler(handler)
    yield records
    for logger in loggers:
        logger.removeHandler(handler)


def test_fuzzed_http_is_never_served_and_raises_nothing(errors, site, served):
    rng, request, statuses = random.Random(0), signed(site), set()
    assert status_of(site.send(request)) == 200
    for _ in range(500):
        with closing(site.connect()) as connection, suppress(ConnectionError):
            connection.sendall(mutated(rng, mutated(rng, request)))
            connection.shutdown(socket.SHUT_WR)
            statuses.add(status_of(connection.recv(2**16)))
    assert {400, 403, 404} <= statuses <= {None, 400, 403, 404, 409, 411, 413}
    assert site.link().call(Call(), 10).status and len(served) == 2
    assert [record.getMessage() for record in errors] == []


def test_fuzzed_bodies_from_the_coordinator_leave_the_model_whole(tmp_path, served, errors):
    with Site(tmp_path) as site:
        model, rng, refusals = site.start().train(2), random.Random(0), 0
        real = [b"".join(bodies.pack(call)) for call in served if call.request]
        for _ in range(300):
            answer = site.send(signed(site, mutated(rng, rng.choice(real))))
            reply = bodies.unpack(answer.partition(b"\r\n\r\n")[2], Reply)
            refusals += bool(reply.problem)
        assert 100 < refusals < 300 and [str(record.exc_info) for record in errors] == []
        assert_close(site.train(2), model, 0)
        assert site.strategy.events["repairs"] == 0


class Proxy(threading.Thread):
    """Stands between one call and its server, and may change the reply."""

    def __init__(self, site, change):
        super().__init__(daemon=True)
        self._site, self._change, self._socket = site, change, listener.listen("127.0.0.1", 0)
        self.address = f"http://127.0.0.1:{self._socket.getsockname()[1]}"
        self.start()

    def run(self):
        with self._socket, self._socket.accept()[0] as caller, suppress(OSError):
            caller.recv(2**16)
            caller.sendall(
                re.sub(b"(?i)connection: close\r\n", b"", get(self._site, b"/challenge"))
            )
            request = b""
            while not request.endswith(HELLO):
                request += caller.recv(2**16)
            for piece in self._change(self._site.send(request)):
                caller.sendall(piece)


def drip(reply):
    for byte in reply:
        threading.Event().wait(0.05)
        yield bytes([byte])


def test_the_coordinator_takes_only_the_whole_signed_reply_to_its_own_request(site):
    def call(change, timeout=10):
        return site.link(address=Proxy(site, change).address).call(Call(), timeout)

    earlier = site.send(signed(site))
    assert call(lambda reply: [reply]).status == Status()
    for change, error in (
        (lambda reply: [reply[:-1] + b"\xc2"], MismatchError),
        (lambda reply: [earlier], MismatchError),
        (lambda reply: [reply.replace(HEADER.encode(), b"other")], MismatchError),
        (lambda reply: [reply[:-1]], UnreachableError),
    ):
        with pytest.raises(error):
            call(change)
    with pytest.raises(TooSlowError):
        call(drip, 0.5)


@pytest.mark.parametrize("body", [b"", b"\xff" * 8, HELLO[:-1], HELLO + b"\0", bytes(8)])
def test_frames_that_do_not_fit_are_malformed(body):
    with pytest.raises(MalformedError):
        bodies.unpack(body, Call)
