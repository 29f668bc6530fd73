"""The server's ASGI application: `GET /health`, `GET /challenge` and `POST /database`."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from typing import Any, TypeAlias

from flwr_fsl.protocol.messages import Problem, ProblemKind, Reply
from flwr_fsl.protocol.wire import MalformedError
from flwr_fsl.servers import bodies, limits
from flwr_fsl.servers.connections import Connections, Peer
from flwr_fsl.servers.service import DatabaseService
from flwr_fsl.servers.signatures import HEADER, Challenges, Signed, Signer

log = logging.getLogger("flwr.fsl")

Event: TypeAlias = dict[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Event]]
Send: TypeAlias = Callable[[Event], Awaitable[None]]

# With this header, a response ends its connection.
_CLOSE = {"connection": "close"}


class _RefusedError(Exception):
    """Ends a request. The reason goes to the peer and to the log, so it quotes neither."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        self.status = status
        self.reason = reason


class Routes:
    """Answers HTTP requests, and lets only the coordinator's through to the database."""

    def __init__(self, service: DatabaseService, connections: Connections, max_body: int) -> None:
        self._service = service
        self._connections = connections
        self._max_body = max_body
        self._challenges = Challenges()
        # The database works in a thread, so that strangers are turned away meanwhile.
        self.worker = ThreadPoolExecutor(max_workers=1)

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        headers = {name.decode(): value.decode("latin-1") for name, value in scope["headers"]}
        peer = scope["client"]
        try:
            length = self._body_length(headers)
            match scope["method"], scope["path"]:
                case "GET", "/health" if length == 0:
                    await _respond(send, HTTPStatus.OK, [b"ok\n"], _CLOSE)
                case "GET", "/challenge" if length == 0:
                    await self._give_challenge(peer, send)
                case "POST", "/database":
                    signature = headers.get(HEADER, "")
                    await self._serve(peer, signature, length, receive, send)
                case _:
                    raise _RefusedError(HTTPStatus.NOT_FOUND, "no such route")
        except _RefusedError as refusal:
            self._connections.refused(refusal.reason)
            await _respond(send, refusal.status, [f"{refusal.reason}\n".encode()], _CLOSE)

    def _body_length(self, headers: Mapping[str, str]) -> int:
        if "transfer-encoding" in headers:
            raise _RefusedError(HTTPStatus.LENGTH_REQUIRED, "no stated length")
        # The HTTP parser has already refused a length that is not a number of up to 20 digits.
        length = int(headers.get("content-length", "0"))
        if length > self._max_body:
            raise _RefusedError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "body too large")
        return length

    async def _give_challenge(self, peer: Peer, send: Send) -> None:
        """Keep the connection open only after its first challenge.

        The coordinator needs just one, and a stranger who asked without end would take all of the
        server's time.
        """
        is_first = self._connections.count_challenge(peer) == 1
        headers = {} if is_first else _CLOSE
        challenge = self._challenges.issue().encode()
        await _respond(send, HTTPStatus.OK, [challenge], headers)

    async def _serve(
        self, peer: Peer, signature: str, length: int, receive: Receive, send: Send
    ) -> None:
        """Pass a call to the database. Its signature is checked before any of its body is read."""
        signer = self._service.signer()
        signed = signer.verify("request", signature, length) if signer else None
        if signer is None or signed is None:
            raise _RefusedError(HTTPStatus.FORBIDDEN, "not the coordinator's signature")
        if not self._challenges.redeem(signed.challenge):
            raise _RefusedError(HTTPStatus.CONFLICT, "replayed or expired")
        body = await self._read_body(peer, length, receive)

        # The time that the database takes is not held against the coordinator.
        self._connections.allow(peer, seconds=math.inf)
        loop = asyncio.get_running_loop()
        reply, reply_signature = await loop.run_in_executor(
            self.worker, self._signed_reply, signer, signed, body
        )
        self._connections.allow(peer, limits.transfer_seconds(bodies.size(reply)))
        await _respond(send, HTTPStatus.OK, reply, _CLOSE | {HEADER: reply_signature})

    async def _read_body(self, peer: Peer, length: int, receive: Receive) -> bytearray:
        body = bytearray()
        deadline = time.monotonic() + limits.transfer_seconds(length)
        while len(body) < length:
            seconds_left = deadline - time.monotonic()
            self._connections.allow(peer, min(limits.PAUSE_SECONDS, seconds_left))
            event = await receive()
            if event["type"] != "http.request":
                raise _RefusedError(HTTPStatus.BAD_REQUEST, "body cut short")
            body += event["body"]
        return body

    def _signed_reply(
        self, signer: Signer, signed: Signed, body: bytearray
    ) -> tuple[bodies.Pieces, str]:
        """The reply's body and its signature. This runs in the worker's thread."""
        if bodies.digest([body]) != signed.digest:
            raise _RefusedError(HTTPStatus.FORBIDDEN, "body altered")
        pieces = bodies.pack(self._reply(body))
        signed_reply = Signed(signed.challenge, bodies.digest(pieces))
        return pieces, signer.sign("reply", signed_reply, bodies.size(pieces))

    def _reply(self, body: bytearray) -> Reply:
        try:
            call = bodies.unpack(body, bodies.Call)
            return self._service.answer(call)
        except MalformedError as error:
            text = str(error).rstrip(".")
        except Exception as error:
            log.exception("The database failed")
            # The error's own text might quote a share, so the coordinator gets only its type.
            text = f"it raised {type(error).__name__}; see that server's log"
        return Reply(problem=Problem(ProblemKind.FAILED, text))


async def _respond(
    send: Send, status: HTTPStatus, body: bodies.Pieces, headers: Mapping[str, str]
) -> None:
    all_headers = {"content-length": str(bodies.size(body)), **headers}
    encoded = [(name.encode(), value.encode()) for name, value in all_headers.items()]
    await send({"type": "http.response.start", "status": int(status), "headers": encoded})
    for chunk in bodies.chunks(body):
        await send({"type": "http.response.body", "body": chunk, "more_body": True})
    await send({"type": "http.response.body"})
