"""The coordinator's calls to one database server."""

import http.client
import socket
import ssl
import threading
import time
from contextlib import closing, suppress
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.protocol.messages import Reply
from flwr_fsl.servers import bodies, limits
from flwr_fsl.servers.signatures import CHALLENGE, HEADER, Signed, Signer

# A server hands out a challenge at once, however busy its database is.
CONNECT_SECONDS = 10.0
_READ_BYTES = 2**20

# Anyone on the path could have written a refusal's own text.
_REFUSALS: dict[int, str] = {
    HTTPStatus.FORBIDDEN: "it refuses the coordinator's signature; see that it runs with this "
    "database's key, and with the coordinator's federation file",
    HTTPStatus.CONFLICT: "it took the request for a replay",
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE: "the request is too large; raise its --max-body-mb",
}


class UnreachableError(FSLError):
    """Nothing answers at the address. Time may mend that."""


class TooSlowError(UnreachableError):
    pass


class MismatchError(FSLError):
    """What answers is not this database, or does not know this coordinator."""


def trusting(root_certificates: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=root_certificates)
    except OSError as error:
        raise InputError(
            f"Cannot use {root_certificates} as root certificates ({error.strerror}). Give a PEM "
            "file with the servers' certificates, or with their authority's."
        ) from None


class Link:
    """Each call has its own connection, which follows no redirect and takes no proxy."""

    def __init__(
        self, address: str, database_key: str, key: X25519PrivateKey, tls: ssl.SSLContext
    ) -> None:
        self._address, self._url, self._tls = address, urlsplit(address), tls
        self._signer = Signer(key, database_key)

    def call(self, call: bodies.Call, timeout: float) -> Reply:
        """Raises `MalformedError` only for a reply that the database itself has signed."""
        pieces = bodies.pack(call)
        digest, began = bodies.digest(pieces), time.monotonic()
        connection, watchdog = self._connection(min(timeout, CONNECT_SECONDS)), _Watchdog()
        try:
            with closing(connection), closing(watchdog):
                connection.connect()
                watchdog.set(connection.sock, began + min(timeout, CONNECT_SECONDS))
                signed = Signed(self._challenge(connection), digest)
                connection.sock.settimeout(timeout)
                watchdog.set(connection.sock, began + timeout)
                body = self._post(connection, signed, pieces)
        except (OSError, http.client.HTTPException, MismatchError) as error:
            raise self._explained(error, watchdog.fired) from None
        return bodies.unpack(body, Reply)

    def _connection(self, timeout: float) -> http.client.HTTPConnection:
        if self._url.scheme == "https":
            return http.client.HTTPSConnection(self._url.netloc, timeout=timeout, context=self._tls)
        return http.client.HTTPConnection(self._url.netloc, timeout=timeout)

    def _challenge(self, connection: http.client.HTTPConnection) -> str:
        connection.request("GET", f"{self._url.path.rstrip('/')}/challenge")
        response = connection.getresponse()
        challenge = response.read(100).decode("latin-1")
        if response.status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            raise ConnectionError(f"status {response.status}")
        if not CHALLENGE.fullmatch(challenge) or response.will_close:
            raise MismatchError("it is not a database server")
        return challenge

    def _post(
        self, connection: http.client.HTTPConnection, signed: Signed, pieces: bodies.Pieces
    ) -> bytearray:
        length = sum(map(len, pieces))
        headers = {
            "content-length": str(length),
            HEADER: self._signer.sign("request", signed, length),
        }
        # A server that refuses does not read the body, and its reason may be waiting all the same.
        with suppress(BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
            path = f"{self._url.path.rstrip('/')}/database"
            connection.request("POST", path, bodies.chunks(pieces), headers)
        with connection.getresponse() as response:
            if response.status != HTTPStatus.OK:
                raise MismatchError(_REFUSALS.get(response.status, f"status {response.status}"))
            length, body = response.length or 0, bytearray()
            theirs = self._signer.verify("reply", response.getheader(HEADER, ""), length)
            if not (theirs and theirs.challenge == signed.challenge):
                raise MismatchError("its reply lacks this database's signature")
            if length > limits.BODY_BYTES:
                raise MismatchError("its reply is too large")
            while piece := response.read(_READ_BYTES):
                body += piece
        if len(body) < length:
            raise ConnectionError("its reply was cut short")
        if bodies.digest([body]) != theirs.digest:
            raise MismatchError("its reply was altered on the way")
        return body

    def _explained(self, error: Exception, overdue: bool) -> FSLError:
        if overdue or isinstance(error, TimeoutError):
            return TooSlowError(f"{self._address} gave no reply in time")
        if isinstance(error, MismatchError):
            return MismatchError(f"at {self._address}, {error}")
        if isinstance(error, ssl.SSLCertVerificationError):
            return MismatchError(
                f"the certificate of {self._address} is not trusted ({error.verify_message}); "
                "give the coordinator root certificates that cover it"
            )
        if isinstance(error, ssl.SSLError) and error.reason == "WRONG_VERSION_NUMBER":
            return MismatchError(f"{self._address} has no TLS; start it with --tls-certificate")
        # The text of an HTTP error quotes the peer.
        cause = (error.strerror or error) if isinstance(error, OSError) else type(error).__name__
        return UnreachableError(f"{self._address} does not answer ({cause})")


class _Watchdog:
    """Ends a connection at a deadline. A socket's timeout begins anew with each byte."""

    def __init__(self) -> None:
        self.fired = False
        self._timer: threading.Timer | None = None

    def set(self, connection: socket.socket, deadline: float) -> None:
        def fire() -> None:
            self.fired = True
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)

        self.close()
        self._timer = threading.Timer(deadline - time.monotonic(), fire)
        self._timer.daemon = True
        self._timer.start()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
