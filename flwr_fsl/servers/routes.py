"""The server's ASGI application: `GET /health`, `GET /challenge` and `POST /database`."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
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

_CLOSE = "connection", "close"


class _RefusedError(Exception):
    def __init__(self, status: HTTPStatus, reason: str) -> None:
        self.status, self.reason = status, reason


class Routes:
    def __init__(self, service: DatabaseService, connections: Connections, max_body: int) -> None:
        self._service, self._connections, self._max_body = service, connections, max_body
        self._challenges = Challenges()
        # The database works in a thread, so that strangers are turned away meanwhile.
        self.worker = ThreadPoolExecutor(1)

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        headers = {name.decode(): value.decode("latin-1") for name, value in scope["headers"]}
        try:
            length = self._length(headers)
            match scope["method"], scope["path"]:
                case "GET", "/health" if not length:
                    await _respond(send, HTTPStatus.OK, [b"ok\n"], _CLOSE)
                case "GET", "/challenge" if not length:
                    # The coordinator needs one. An endless row of them would take all the time.
                    closing = [_CLOSE] * (self._connections.count_challenge(scope["client"]) != 1)
                    challenge = self._challenges.issue().encode()
                    await _respond(send, HTTPStatus.OK, [challenge], *closing)
                case "POST", "/database":
                    signature = headers.get(HEADER, "")
                    await self._serve(scope["client"], signature, length, receive, send)
                case _:
                    raise _RefusedError(HTTPStatus.NOT_FOUND, "no such route")
        except _RefusedError as refusal:
            self._connections.refused(refusal.reason)
            await _respond(send, refusal.status, [f"{refusal.reason}\n".encode()], _CLOSE)

    def _length(self, headers: dict[str, str]) -> int:
        if "transfer-encoding" in headers:
            raise _RefusedError(HTTPStatus.LENGTH_REQUIRED, "no stated length")
        # The HTTP parser has refused any that is not a number of up to 20 digits.
        if (length := int(headers.get("content-length", 0))) > self._max_body:
            raise _RefusedError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "body too large")
        return length

    async def _serve(
        self, peer: Peer, signature: str, length: int, receive: Receive, send: Send
    ) -> None:
        signer = self._service.signer()
        signed = signer.verify("request", signature, length) if signer else None
        if not (signer and signed):
            raise _RefusedError(HTTPStatus.FORBIDDEN, "not the coordinator's signature")
        if not self._challenges.redeem(signed.challenge):
            raise _RefusedError(HTTPStatus.CONFLICT, "replayed or expired")
        body = await self._read(peer, length, receive)
        self._connections.allow(peer, math.inf)
        reply, signature = await asyncio.get_running_loop().run_in_executor(
            self.worker, self._work, signer, signed, body
        )
        self._connections.allow(peer, limits.transfer_seconds(sum(map(len, reply))))
        await _respond(send, HTTPStatus.OK, reply, _CLOSE, (HEADER, signature))

    async def _read(self, peer: Peer, length: int, receive: Receive) -> bytearray:
        body, deadline = bytearray(), time.monotonic() + limits.transfer_seconds(length)
        while len(body) < length:
            self._connections.allow(peer, min(limits.PAUSE_SECONDS, deadline - time.monotonic()))
            if (event := await receive())["type"] != "http.request":
                raise _RefusedError(HTTPStatus.BAD_REQUEST, "body cut short")
            body += event["body"]
        return body

    def _work(self, signer: Signer, signed: Signed, body: bytearray) -> tuple[bodies.Pieces, str]:
        if bodies.digest([body]) != signed.digest:
            raise _RefusedError(HTTPStatus.FORBIDDEN, "body altered")
        try:
            call = bodies.unpack(body, bodies.Call)
            reply = self._service.answer(call)
        except MalformedError as error:
            reply = Reply(problem=Problem(ProblemKind.FAILED, str(error).rstrip(".")))
        except Exception as error:
            log.exception("The database failed")
            text = f"it raised {type(error).__name__}; see that server's log"
            reply = Reply(problem=Problem(ProblemKind.FAILED, text))
        pieces = bodies.pack(reply)
        mine = Signed(signed.challenge, bodies.digest(pieces))
        return pieces, signer.sign("reply", mine, sum(map(len, pieces)))


async def _respond(
    send: Send, status: HTTPStatus, pieces: Sequence[bytes], *headers: tuple[str, str]
) -> None:
    fields = [("content-length", str(sum(map(len, pieces)))), *headers]
    encoded = [(name.encode(), value.encode()) for name, value in fields]
    await send({"type": "http.response.start", "status": int(status), "headers": encoded})
    for chunk in bodies.chunks(list(pieces)):
        await send({"type": "http.response.body", "body": chunk, "more_body": True})
    await send({"type": "http.response.body"})
